"""From the top of a likelihood with its corners rounded off to the top of the exact one."""

from volsim.models.conditional.likelihood import Likelihood
from volsim.models.conditional.sample import SOFT, Sample
from volsim.numerics.recursions.objective import Maximum


def sharpen(likelihood: Likelihood, sample: Sample, found: Maximum) -> Maximum:
    for softness in (2e-3, 1e-4):
        more = likelihood.climb(found.point, sample.with_constant(SOFT, softness))
        found = Maximum(more.point, more.value, found.converged)
    return found._replace(
        value=likelihood.objective.values(sample.inputs(found.point), sample.data)
    )
