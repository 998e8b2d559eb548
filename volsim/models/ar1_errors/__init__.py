"""Regression with autocorrelated errors: yₜ = xₜβ + uₜ, uₜ = ρuₜ₋₁ + εₜ, εₜ ~ N(0, σ²)."""
