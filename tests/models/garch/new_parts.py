"""Two distributions and a variance equation that volsim lacks, each one class and one registration.

Settings are built from the registries, so this runs in a process of its own, before any job.
"""

import numpy as np
from scipy import optimize, stats

from volsim.core.distributions.base import Distribution, Symmetric
from volsim.core.distributions.kernels import normals, uniforms
from volsim.core.distributions.registry import DISTRIBUTIONS
from volsim.core.parameters import Parameter
from volsim.core.priors import Prior
from volsim.core.settings import SettingError
from volsim.models.garch.equations.base import ALPHA
from volsim.models.garch.equations.lagged import LaggedEquation
from volsim.models.garch.equations.powers import GarchEquation
from volsim.models.garch.equations.registry import EQUATIONS
from volsim.numerics.recursions.terms import exp, log, sqrt

SCALE = float(np.sqrt(6) / np.pi)
GUMBEL = stats.gumbel_l(np.euler_gamma * SCALE, SCALE)


class Gumbel(Distribution):
    """Skewed to the left, so that nothing may assume symmetry."""

    name = "gumbel"
    has_exponential_moments = False

    def check(self, values):
        pass

    def log_density(self, values, v, square):
        z = v / SCALE - np.euler_gamma
        return z - exp(z) - log(SCALE)

    def mean_abs(self, values):
        return float(GUMBEL.expect(abs, lb=-40, ub=5))

    def lower_variance(self, values):
        return float(GUMBEL.expect(np.square, lb=-40, ub=0))

    def kurtosis(self, values):
        return 5.4

    def tail(self, values, probabilities):
        quantiles = GUMBEL.ppf(probabilities)
        return quantiles, np.array(
            [GUMBEL.expect(lb=-40, ub=q, conditional=True) for q in quantiles]
        )

    def draw(self, values, streams, count):
        return GUMBEL.ppf(uniforms(streams, count))


class Mixture(Symmetric):
    """Two equally likely normals, with variances 1 ± spread."""

    name = "mixture"
    has_exponential_moments = True
    parameters = (
        Parameter("spread", (0.01, 0.99), 0.5, support="share", prior=Prior("beta", (2.0, 2.0))),
    )

    def check(self, values):
        if not 0 < values["spread"] < 1:
            raise SettingError("spread", "must be between 0 and 1")

    def variances(self, values):
        return 1 - values["spread"], 1 + values["spread"]

    def log_density(self, values, v, square):
        one, other = (exp(-0.5 * square / h) / sqrt(8 * np.pi * h) for h in self.variances(values))
        return log(one + other + 1e-300)

    def mean_abs(self, values):
        return sum(sqrt(h / (2 * np.pi)) for h in self.variances(values))

    def kurtosis(self, values):
        return 3 * (1 + values["spread"] ** 2)

    def lower_half(self, values, probabilities):
        parts = stats.norm(0, sds := np.sqrt(self.variances(values)))
        points = [
            optimize.brentq(lambda x, p=p: parts.cdf(x).mean() - p, -9, 1) for p in probabilities
        ]
        return np.array(points), np.array([-(sds**2 * parts.pdf(q)).mean() for q in points])

    def draw(self, values, streams, count):
        signs = np.sign(uniforms(streams.child("part"), count) - 0.5)
        return normals(streams, count) * np.sqrt(1 + signs * np.reshape(values["spread"], (-1, 1)))


class Ngarch(LaggedEquation):
    """Engle and Ng (1993): hₜ = ω + α(uₜ₋₁ − θ√hₜ₋₁)² + βhₜ₋₁."""

    name = "ngarch"
    news = (ALPHA, Parameter("theta", prior=Prior("normal", (0.0, 1.0))))
    nests = GarchEquation

    def impact(self, p, u, now):
        shifted = u - p["theta"] * sqrt(now.h)
        return p["alpha"] * shifted * shifted + p["beta"] * now.h

    def persistence_terms(self, p):
        return [p["alpha"] * (1 + p["theta"] * p["theta"]), p["beta"]]


def register():
    DISTRIBUTIONS.update(gumbel=Gumbel(), mixture=Mixture())
    EQUATIONS.update(ngarch=Ngarch)
