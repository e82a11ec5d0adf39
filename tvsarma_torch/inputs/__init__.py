"""What a user passes, checked and laid out: series, regressors and settings."""
