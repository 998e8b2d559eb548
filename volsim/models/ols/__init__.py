"""Ordinary least squares on a constant, lags of y and regressors."""
