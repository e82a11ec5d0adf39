"""The file format of fits and checkpoints."""
