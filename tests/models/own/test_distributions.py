"""Each distribution of a user's model, against SciPy and arch."""

import numpy as np
import pytest
from arch.univariate import SkewStudent
from scipy import special, stats

import volsim
from volsim import distributions as ours
from volsim.numerics.recursions.probabilities import Tails
from volsim.numerics.recursions.program import Program
from volsim.numerics.recursions.terms import columns, inputs


class Hansens(stats.rv_continuous):
    def _logpdf(self, x):
        return SkewStudent().loglikelihood([5, -0.3], x, np.ones_like(x), True)

    def _cdf(self, x):
        return SkewStudent().cdf(x, [5, -0.3])

    def _ppf(self, p):
        return SkewStudent().ppf(p, [5, -0.3])

    def _stats(self):
        return 0, 1, None, None


CASES = [
    (ours.Normal, (1, 2), stats.norm(1, 2)),
    (ours.StudentT, (5, 1, 2), stats.t(5, 1, 2)),
    (ours.StudentT, (1.5, 0, 1), stats.t(1.5)),
    (ours.StudentT, (500, 0, 1), stats.t(500)),
    (ours.SkewT, (5, -0.3, 1, 2), Hansens()(1, 2)),
    (ours.Ged, (1.3, 1, 2), stats.gennorm(1.3, 1, 2 / stats.gennorm(1.3).std())),
    (ours.Gamma, (0.2, 2), stats.gamma(0.2, scale=2)),
    (ours.Gamma, (3000, 2), stats.gamma(3000, scale=2)),
    (ours.Weibull, (0.8, 2), stats.weibull_min(0.8, scale=2)),
    (ours.Poisson, (0.2,), stats.poisson(0.2)),
    (ours.Poisson, (4000,), stats.poisson(4000)),
    (ours.NegativeBinomial, (6, 2), stats.nbinom(2, 2 / 8)),
    (ours.NegativeBinomial, (600, 0.5), stats.nbinom(0.5, 0.5 / 600.5)),
    (ours.Bernoulli, (0.333,), stats.bernoulli(0.333)),
]
each_law = pytest.mark.parametrize(("law", "arguments", "theirs"), CASES)


@each_law
def test_the_density_the_tails_the_quantiles_and_the_moments(law, arguments, theirs):
    given, (p, y) = inputs(len(arguments)), columns(2)
    own, u = law(*given), np.array([1e-9, 1e-4, *np.linspace(0.01, 0.99, 50), 1 - 1e-6])
    outputs = [own.quantile(Tails(p, 1 - p)), *own.tails(y), own.log_density(y)]
    program, q = Program(given, [p, y], own.moments(), outputs), theirs.ppf(u)
    (moments,), (found,) = program(np.array([arguments], float), np.c_[u, q][None])
    density = theirs.logpmf if law.is_discrete else theirs.logpdf
    expected = np.c_[q, theirs.cdf(q), theirs.sf(q), density(q)]
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-14)
    np.testing.assert_allclose(moments, [theirs.mean(), theirs.std()], rtol=1e-10)


@each_law
def test_draws_follow_it_and_their_residuals_are_standard_normal(law, arguments, theirs):
    @volsim.model
    def independent(t, first=arguments[0]):
        t.observe(law(first, *arguments[1:]))

    y = volsim.batch.simulate(independent, 1, n=20_000).y[0]
    z = volsim.batch.fit(y, independent.mle, fixed={"first": arguments[0]}).residuals
    below, up_to = theirs.cdf(y - law.is_discrete), theirs.cdf(y)
    assert (below - 1e-9 <= special.ndtr(z)).all()
    assert (special.ndtr(z) <= up_to + 1e-9).all()
    assert stats.kstest(z, "norm").pvalue > 1e-3
