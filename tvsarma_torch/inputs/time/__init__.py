"""Dates and their grids. Nothing here loads torch."""
