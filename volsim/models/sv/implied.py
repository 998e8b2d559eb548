"""The moments of returns that the parameters imply.

With v = σ²/(1 − φ²), and κ the kurtosis of the errors, which is 3 or 3(ν − 2)/(ν − 4):

    kurtosis                 κ exp(v)
    corr(yₜ², yₜ₊₁²)          ((1 + ρ²σ²) exp(vφ) − 1)/(κ exp(v) − 1)
    corr(log yₜ², log yₜ₊₁²)  φv/(v + π²/2 + ψ'(ν/2))

For ν ≤ 4 the kurtosis is infinite, and the autocorrelation of y² is taken at its limit, 0.
"""

from collections.abc import Callable

import numpy as np

from volsim.inference import LOG_CHI2_VARIANCE
from volsim.numerics import Floats
from volsim.numerics.portable import trigamma

NAMES = ("kurtosis", "acf_squares", "acf_log_squares")


def implied_moments(
    phi: Floats, sigma: Floats, rho: Floats, nu: Floats | None, exp: Callable[[Floats], Floats]
) -> dict[str, Floats]:
    v = sigma * sigma / ((1 - phi) * (1 + phi))
    inverse_kappa = 1 / 3 if nu is None else np.maximum(nu - 4, 0) / (3 * (nu - 2))
    noise = LOG_CHI2_VARIANCE + (0 if nu is None else trigamma(nu / 2))
    inverse_kurtosis = inverse_kappa * exp(-v)
    products = (1 + rho * rho * sigma * sigma) * inverse_kappa * exp(v * (phi - 1))
    with np.errstate(divide="ignore", over="ignore"):
        return {
            "kurtosis": 1 / inverse_kurtosis,
            "acf_squares": (products - inverse_kurtosis) / (1 - inverse_kurtosis),
            "acf_log_squares": phi * v / (v + noise),
        }


def implied_by(phi: float, sigma: float, rho: float, nu: float | None) -> dict[str, float]:
    values = [None if value is None else np.float64(value) for value in (phi, sigma, rho, nu)]
    return {name: float(value) for name, value in implied_moments(*values, np.exp).items()}  # type: ignore
