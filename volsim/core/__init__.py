"""What every model is built from: processes, estimators, their settings, and shared machinery."""
