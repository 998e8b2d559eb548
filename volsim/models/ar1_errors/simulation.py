"""Simulation of AR(1) errors."""

from math import sqrt

import numpy as np

from volsim.numerics import Floats, entry


def autoregress(shocks: Floats, rho: float, sigma2: float, stationary: bool) -> Floats:
    """The AR(1) errors uₜ = ρuₜ₋₁ + σ·shockₜ along each row, from a stationary or a zero u₁."""
    u = np.ascontiguousarray(sqrt(sigma2) * shocks)
    u[:, 0] = u[:, 0] / sqrt((1 - rho) * (1 + rho)) if stationary else 0
    _accumulate(u, rho)
    return u


@entry
def _accumulate(u: Floats, rho: float) -> None:
    for row in range(u.shape[0]):
        for t in range(1, u.shape[1]):
            u[row, t] += rho * u[row, t - 1]
