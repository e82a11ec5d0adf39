"""What a fit found, and all that is read from it: tables, forecasts, plots and files."""
