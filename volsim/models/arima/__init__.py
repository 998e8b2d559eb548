"""Seasonal ARIMA. With wₜ = (1 − L)ᵈ (1 − Lˢ)ᴰ yₜ,

    φ(L) Φ(Lˢ) wₜ = const + θ(L) Θ(Lˢ) εₜ

where φ(L) = 1 − φ₁L − … and θ(L) = 1 + θ₁L + …
"""
