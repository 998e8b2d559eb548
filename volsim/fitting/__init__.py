"""Fits to real series, with their tables, forecasts, updates and backtests.

Nothing here knows a job or a store.
"""
