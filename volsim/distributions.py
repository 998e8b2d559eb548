"""The distributions that a function decorated with `volsim.model` observes and draws from."""

from volsim.core.distributions.laws import (
    Bernoulli,
    Gamma,
    Ged,
    NegativeBinomial,
    Normal,
    Poisson,
    SkewT,
    StudentT,
    Weibull,
)

__all__ = [
    "Bernoulli",
    "Gamma",
    "Ged",
    "NegativeBinomial",
    "Normal",
    "Poisson",
    "SkewT",
    "StudentT",
    "Weibull",
]
