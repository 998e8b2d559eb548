"""What a fit does with its series: missing periods, later observations and future regressors."""
