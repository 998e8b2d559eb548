"""The particle filter and the label swaps of ms_garch.bayes, against sums over every path."""

import itertools

import numpy as np
import pytest
from scipy import special

from tests.helpers import assert_mean, batch_of, fixed, streams
from tests.models.test_switching import ms_garch_by_enumeration, shares
from volsim.core.observation_driven.bayesian_model import log_posterior_of
from volsim.core.priors import fixed_values
from volsim.core.settings import build
from volsim.models.registry import METHODS
from volsim.models.switching import labels, path_model
from volsim.models.switching.markov import exits, with_transitions
from volsim.numerics import entry, lane_count
from volsim.numerics.arrays import as_lanes, empty, flat, gather
from volsim.numerics.recursions.interpreter import on_arrays
from volsim.numerics.recursions.program import Machine
from volsim.numerics.streams import open_stream, uniform

TWO = {"omega_1": 0.02, "alpha_1": 0.03, "beta_1": 0.94, "p_1_1": 0.9}
TWO |= {"omega_2": 0.9, "alpha_2": 0.2, "beta_2": 0.7, "p_2_2": 0.6}
THREE = TWO | {"omega_3": 3.0, "alpha_3": 0.3, "beta_3": 0.5, "p_3_3": 0.7}
THREE |= {"leave_1_2": 0.9, "leave_2_1": 0.3, "leave_3_1": 0.5}


def series(n):
    y = np.random.default_rng(1).standard_t(3, n) * np.linspace(0.3, 2, n)
    return y / np.sqrt(np.mean(y * y))


@entry
def _run_filters(code, inputs, data, errors, slots, conditional, states, paths, out):
    """For each path in `paths`, run a filter, and replace the path by one that it draws."""
    describer = Machine(code, empty(code.work), empty(data.shape[1]))
    gather(inputs, 0, describer.work)
    gather(data, 0, describer.data)
    n, count, stream = paths.shape[1], errors[2], open_stream(states, 0)
    model = path_model.empty_model(n, count, errors[:2])
    path_model.describe(describer, empty(0), model)
    filter = path_model.empty_filter(n, count, slots)
    for i in range(len(paths)):
        path = as_lanes(paths[i])
        as_lanes(out)[i] = path_model.log_likelihood(model, filter, conditional, path, stream)
        path_model.draw_path(filter, uniform(stream), path)


def filtered(values, y, slots, given=None, runs=2000):
    """Estimates of the likelihood, and paths as (estimates, dates). `given` are paths to keep."""
    count = 3 if "omega_3" in values else 2
    dist = "skew_t" if "skew" in values else "t" if "nu" in values else "normal"
    own = {"regimes": count, "dist": dist, "priors": fixed(**values)}
    method = build(METHODS["ms_garch.bayes"], own, "")
    batch = batch_of(y[None], np.ones((len(y), 1)))
    spec, sample = method.standardised(batch, fixed_values(method.priors))
    describer = path_model.describer_of(log_posterior_of(method, spec, batch.layout), spec.dynamics)
    paths, out = np.zeros((runs, len(y), lane_count())), np.empty((runs, lane_count()))
    if given is not None:
        paths[:] = given.reshape(runs, lane_count(), -1).swapaxes(1, 2)
    arrays = flat(sample.inputs(np.empty((1, 0)))), flat(sample.data)
    errors = (*path_model.kind_of(spec.dynamics.dist), count)
    states = streams(lane_count()).states()
    _run_filters(describer.code, *arrays, errors, slots, given is not None, states, paths, out)
    return np.exp(out.ravel()), paths.swapaxes(1, 2).reshape(-1, len(y))


def enumerated(values, y):
    count = 3 if "omega_3" in values else 2
    weights, paths, _ = ms_garch_by_enumeration(with_transitions(values, count), y, "path")
    return weights[-1], paths


@pytest.mark.parametrize("shape", [{}, {"nu": 5}, {"nu": 4, "skew": -0.4}], ids=str)
def test_a_filter_with_room_for_every_path_gives_the_likelihood(shape):
    estimates, _ = filtered(TWO | shape, y := series(5), 64, runs=1)
    np.testing.assert_allclose(estimates, enumerated(TWO | shape, y)[0].sum(), 1e-9)


CASES = pytest.mark.parametrize(
    ("values", "n"), [(TWO, 14), (THREE | {"nu": 4, "skew": -0.4}, 9)], ids=["two", "three"]
)


@CASES
def test_a_small_filter_is_unbiased_for_the_likelihood_and_for_its_paths(values, n):
    weights, paths = enumerated(values, y := series(n))
    estimates, drawn = filtered(values, y, 4)
    ratios = estimates / weights.sum()
    assert ratios.std() > 0.1
    assert_mean(ratios, 1)
    assert_mean(ratios[:, None] * (drawn == 1), shares(paths, weights)[1])


@CASES
def test_the_conditional_filter_keeps_the_posterior_and_has_the_size_biased_estimate(values, n):
    """Its particles have the filter's law times L/p(y), so p(y)/L has the mean 1."""
    weights, paths = enumerated(values, y := series(n))
    chosen = np.random.default_rng(0).choice(
        len(weights), 2000 * lane_count(), p=weights / weights.sum()
    )
    estimates, drawn = filtered(values, y, 4, paths.T[chosen])
    assert (drawn != paths.T[chosen]).any(axis=1).mean() > 0.2
    assert_mean(weights.sum() / estimates, 1)
    assert_mean(drawn == 1, shares(paths, weights)[1])


@pytest.mark.parametrize("count", [2, 3, 4])
def test_renumbering_permutes_the_transition_matrix_and_preserves_volume(count):
    names = [f"p_{j}_{j}" for j in range(1, count + 1)] + list(exits(count))

    def matrix(z):
        values = with_transitions(dict(zip(names, special.expit(z), strict=True)), count)
        return np.array(
            [[values[f"p_{i + 1}_{j + 1}"] for j in range(count)] for i in range(count)]
        )

    z, step = np.random.default_rng(0).normal(size=len(names)), 1e-6
    points = z[:, None] + step * np.eye(len(z), len(z) + 1, 1)
    for order in itertools.permutations(range(count)):
        given = dict(zip(names, points, strict=True))
        given |= {f"old_{j}": np.full(len(z) + 1, float(old)) for j, old in enumerate(order)}

        def renumber(own):
            found = labels.renumbered(own, [own[f"old_{j}"] for j in range(count)])
            return [found[name] for name in names]

        moved = np.array(on_arrays(renumber, given))
        np.testing.assert_allclose(matrix(moved[:, 0]), matrix(z)[np.ix_(order, order)], 1e-12)
        jacobian = (moved[:, 1:] - moved[:, :1]) / step
        assert abs(np.linalg.det(jacobian)) == pytest.approx(1, abs=1e-4)


@pytest.mark.parametrize(
    ("held", "swaps"),
    [({}, True), ({"beta_1": 0.5, "beta_2": 0.5}, True), ({"alpha_2": 0.3}, False)],
    ids=["all free", "fixed alike", "labels are tied"],
)
def test_the_chain_has_the_ordered_posterior_under_unlike_priors(held, swaps):
    """The oracle weights draws from the priors by their likelihood, summed over every path."""
    assert labels.can_swap(held, 2) == swaps
    y, rng, size = series(6), np.random.default_rng(0), (64, 4000)
    shapes = {"alpha_1": [1, 4], "alpha_2": [2, 5], "beta_1": [2, 2], "beta_2": [1, 2]}
    shapes |= {"p_1_1": [6, 2], "p_2_2": [2, 3]}
    priors = {name: {"beta": own} for name, own in shapes.items()} | fixed(**held)
    own = {"priors": priors, "burn_in": 300, "draws": 1000}
    method = build(METHODS["ms_garch.bayes"], own, "").model_copy(update={"horizon": 0})
    batch = batch_of(np.tile(y, (64, 1)), np.ones((len(y), 1)))
    fit = method.fit(batch, streams(64))

    prior = {name: rng.beta(*own, size) for name, own in shapes.items()}
    prior |= {name: rng.exponential(size=size) for name in ("omega_1", "omega_2")}
    prior |= {name: np.full(size, value) for name, value in held.items()}
    kinds = ("omega_{0}", "alpha_{0}", "beta_{0}", "p_{0}_{0}")
    omega, alpha, beta, stay = (np.array([prior[x.format(j)] for j in (1, 2)]) for x in kinds)
    level = omega / abs(1 - alpha - beta)
    allowed = (alpha + beta < 1).all(axis=0) & (level[0] < level[1])
    total, second = np.zeros(size), np.zeros((len(y), *size))
    for s in itertools.product([0, 1], repeat=len(y)):
        h, weight = level[s[0]], allowed * (1 - stay[1 - s[0]]) / (2 - stay.sum(axis=0))
        for t, j in enumerate(s):
            if t:
                h = omega[j] + alpha[j] * y[t - 1] ** 2 + beta[j] * h
                weight *= stay[j] if j == s[t - 1] else 1 - stay[s[t - 1]]
            weight *= np.exp(-0.5 * y[t] ** 2 / h) / np.sqrt(h)
        total += weight
        second[np.array(s, bool)] += weight

    free, sampled = [name for name in prior if name not in held], method.sampled(batch.layout)
    means = fit.draws[:, [sampled.index(name) for name in free]].mean(axis=2)
    sums = np.array([*(prior[name] * total for name in free), *second]).sum(axis=2)
    assert_mean(
        np.column_stack([means, fit.paths.own["regimes"][:, 1, 1]]) - (sums / total.sum(axis=1)).T
    )
