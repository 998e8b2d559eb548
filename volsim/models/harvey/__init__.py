"""Multiplicative heteroscedasticity (Harvey 1976): yₜ = xₜβ + uₜ, uₜ ~ N(0, exp(zₜγ))."""

LOG_CHI2_MEAN = -1.2704
LOG_CHI2_VARIANCE = 4.9348
"""The moments of log ε² for a standard normal ε, rounded as Harvey gives them."""
