"""Tests of a unit root in a series, or in the residuals of a regression between series."""
