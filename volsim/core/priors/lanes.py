"""Log densities of priors, up to a constant, on the unbounded scales that samplers move along."""

from volsim.core.priors.setting import Bounded, Positive
from volsim.numerics import routine, special
from volsim.numerics.lanes import Lanes


@routine
def log_bounded(prior: Bounded, x: Lanes) -> Lanes:
    """The log prior density of atanh x, Jacobian included, evaluated at x."""
    edges = prior.a * special.log(1 + x) + prior.b * special.log(1 - x)
    return edges - 0.5 * prior.precision * (x - prior.mean) * (x - prior.mean)


@routine
def log_positive(prior: Positive, x: Lanes) -> Lanes:
    """The log prior density of log x, Jacobian included, evaluated at x."""
    return prior.power * special.log(x) - prior.rate * x - prior.scale / x
