"""Multiplicative heteroscedasticity (Harvey 1976): yₜ = xₜβ + uₜ, uₜ ~ N(0, exp(zₜγ))."""
