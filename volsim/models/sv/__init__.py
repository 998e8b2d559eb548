"""Stochastic volatility.

    yₜ = xₜβ + exp(hₜ/2) √τₜ zₜ,   hₜ₊₁ = μ + φ(hₜ − μ) + σηₜ

zₜ and ηₜ are standard normals with correlation ρ. τₜ is 1, or inverse gamma such that √τₜ zₜ is a t
variate with ν degrees of freedom and unit variance.
"""
