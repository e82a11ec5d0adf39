"""The command and its report."""
