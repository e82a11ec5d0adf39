"""Choosing and comparing models: `auto`, backtests, and searches over static fits."""
