"""Compiled CPU twins of the ops that are sequential in time or reject and retry."""
