"""What a fit found, read-only, and all that is read from it."""
