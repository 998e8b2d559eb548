"""What each distribution and each prior declares agrees with quadrature on its own density."""

import numpy as np
import pytest
from arch.univariate import SkewStudent
from scipy import integrate, stats

from tests.helpers import streams
from volsim.core.distributions.registry import DISTRIBUTIONS
from volsim.core.priors import PRIOR_FAMILIES, Prior
from volsim.numerics.recursions.interpreter import number
from volsim.numerics.recursions.program import Program
from volsim.numerics.recursions.terms import inputs

V = np.sinh(np.linspace(-7, 7, 400_001))


def compiled(function, points):
    (x,) = given = inputs(1)
    return Program(given, [], [function(x)])(np.reshape(points, (-1, 1)))[0][:, 0]


@pytest.mark.parametrize("dist", DISTRIBUTIONS.values(), ids=list(DISTRIBUTIONS))
def test_a_distribution_has_the_moments_and_quantiles_of_its_density(dist):
    values = {each.name: each.start or -0.4 for each in dist.parameters}
    density = np.exp(compiled(lambda v: dist.log_density(values, v, v * v), V))

    def up_to(weight):
        return integrate.cumulative_trapezoid(weight * density, V, initial=0)

    declared = [
        compiled(lambda _, f=f: f(values), 0.0)[0] for f in (dist.mean_abs, dist.lower_variance)
    ]
    found = [up_to(x)[-1] for x in (1, V, V**2, abs(V), np.minimum(V, 0) ** 2, V**4)]
    assert found == pytest.approx([1, 0, 1, *declared, dist.kurtosis(values)], abs=1e-6)
    for order in (0.3, 1.0, 2.7):
        found = [up_to(np.maximum(sign * V, 0) ** order)[-1] for sign in (-1, 1)]
        assert list(map(number, dist.partial_moments(values, order))) == pytest.approx(found, 2e-6)
    probabilities = np.array([0.001, 0.05, 0.5, 0.7, 0.975])
    quantiles, means = dist.tail(values, probabilities)
    assert np.interp(quantiles, V, up_to(1)) == pytest.approx(probabilities, abs=1e-7)
    assert np.interp(quantiles, V, up_to(V)) / probabilities == pytest.approx(means, abs=1e-6)


@pytest.mark.parametrize("nu", [2.3, 5, 300])  # arch allows no more
@pytest.mark.parametrize("skew", [-0.95, -0.1, 0.0, 0.6])
def test_the_skewed_t_is_that_of_the_arch_package(nu, skew):
    ours, theirs, values = DISTRIBUTIONS["skew_t"], SkewStudent(), {"nu": nu, "skew": skew}
    shape, v = np.array([nu, skew]), np.linspace(-6, 6, 49)
    expected = theirs.loglikelihood(shape, v, np.ones_like(v), individual=True)
    assert compiled(lambda x: ours.log_density(values, x, x * x), v) == pytest.approx(
        expected, 1e-9
    )
    probabilities = np.array([0.001, 0.3, 0.5, 0.99])
    quantiles, means = ours.tail(values, probabilities)
    assert quantiles == pytest.approx(theirs.ppf(probabilities, shape), abs=1e-8)
    below = [theirs.partial_moment(1, q, shape) for q in quantiles]
    assert means == pytest.approx(below / probabilities, abs=1e-6)
    lower = [-theirs.partial_moment(1, 0, shape), theirs.partial_moment(2, 0, shape)]
    assert [
        number(ours.mean_abs(values)) / 2,
        number(ours.lower_variance(values)),
    ] == pytest.approx(lower, 1e-8)
    assert [number(ours.partial_moments(values, k)[0]) for k in (1.0, 2.0)] == pytest.approx(
        lower, 1e-6
    )
    draws = ours.draw(values, streams(20), 2000).ravel()
    assert stats.kstest(draws, lambda x: theirs.cdf(x, shape)).pvalue > 1e-4


PRIORS = {
    "normal": ((0.3, 2.0), None),
    "beta": ((3.0, 2.5), "correlation"),
    "gamma": ((3.0, 2.0), "above_two"),
    "inverse_gamma": ((5.0, 2.0), "positive"),
    "exponential": ((0.7,), "above_two"),
}


@pytest.mark.parametrize("name", sorted(PRIOR_FAMILIES.keys() - {"fixed"}))
def test_the_two_forms_of_a_priors_density_differ_by_its_constant(name):
    arguments, support = PRIORS[name]
    family = Prior(name, arguments).on(support)
    x = np.linspace(max(family.low, -40), min(family.high, 60), 400_001)[1:-1]
    assert integrate.trapezoid(np.exp(family.log_density(x)), x) == pytest.approx(1, abs=2e-4)
    assert np.ptp(family.log_density(x) - compiled(family.log_kernel, x)) < 1e-8
