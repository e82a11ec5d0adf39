"""Regressions with constant ARIMA errors: one filter, one fitter, and the search for shocks."""
