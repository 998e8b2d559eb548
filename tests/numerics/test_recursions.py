import math
import operator

import mpmath
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special

from volsim.numerics.recursions import assembly, functions, objective, terms
from volsim.numerics.recursions.derivatives import differentiate
from volsim.numerics.recursions.objective import Objective, quick_total
from volsim.numerics.recursions.program import Program
from volsim.numerics.recursions.terms import State, carry, columns, inputs

# Each keeps its values moderate. `m` is the module whose functions it uses.
OPERATIONS = [
    lambda m, a, b: a - 0.5 * b,
    lambda m, a, b: a * b / (1 + b * b),
    lambda m, a, b: m.log(2 + a * a) + 0.1,
    lambda m, a, b: m.exp(-(a * a)) * b,
    lambda m, a, b: m.sqrt(1 + b * b) - abs(a + 0.123),
    lambda m, a, b: m.where(a < b + 0.321, 1 - a, b * 3),
]


class Exact:
    exp, log, sqrt = map(staticmethod, (mpmath.exp, mpmath.log, mpmath.sqrt))
    where = staticmethod(lambda condition, a, b: a if condition else b)


def step(module, recipe, known):
    for operation, i, j in recipe:
        known.append(OPERATIONS[operation](module, known[i % len(known)], known[j % len(known)]))
    return known[-1] / 4, known[-2] / 4, known[-3]


@settings(max_examples=15)
@given(st.lists(st.tuples(*map(st.integers, (0, -6, -6), (5, 5, 5))), min_size=3, max_size=9))
def test_any_recursion_and_its_derivatives_are_those_of_a_plain_loop(recipe):
    data, at = np.random.default_rng(0).normal(size=5), (0.37, -0.81)

    def plain(a, b):
        state, total = (a * b, 0.2), 0
        for x in data:
            *state, term = step(Exact, recipe, [a, b, x, *state])
            total += term
        return total

    (a, b), (x,) = point, row = inputs(2), columns(1)
    state = State(a * b), State(0.2)
    *following, term = step(terms, recipe, [a, b, x, *state])
    carry(state, following)
    (first,) = differentiate([terms.total(term)], point)
    (second,) = differentiate([first.get(0, 0.0)], point)
    results = [quick_total(term), first.get(0, 0.0), first.get(1, 0.0), second.get(1, 0.0)]
    found = Program(point, row, results)(np.array([at]), data[None, :, None])[0][0]
    expected = [float(mpmath.diff(plain, at, order)) for order in ((0, 0), (1, 0), (0, 1), (1, 1))]
    np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-11)


def test_outputs_and_results_do_not_depend_on_how_the_code_is_cut(monkeypatch):
    def program():
        (a,), (x, y) = point, row = inputs(1), columns(2)
        lags = [State(a * i) for i in range(3)]
        now = terms.dot([0.5 * a, -0.2, 0.1], lags) + x * terms.exp(y / 9)
        carry(lags, [now, *lags[:2]])
        return Program(point, row, [lags[2], a], [now, a + 1])

    rng = np.random.default_rng(0)
    given, data = rng.random((2, 19, 1)), rng.normal(size=(19, 131, 2))
    results, outputs = program()(given, data)
    np.testing.assert_array_equal(results[..., 0], outputs[..., -3, 0])
    lags = [given[..., 0] * i for i in range(3)]
    for t, (x, y) in enumerate(data.transpose(1, 2, 0)):
        now = 0.5 * given[..., 0] * lags[0] - 0.2 * lags[1] + 0.1 * lags[2] + x * np.exp(y / 9)
        np.testing.assert_allclose(outputs[..., t, 0], now, atol=1e-13)
        lags = [now, *lags[:2]]
    monkeypatch.setattr(assembly, "_PIECE", 2)
    assert all(map(np.array_equal, program()(given, data), (results, outputs)))


def values_of(function, x):
    (term,) = inputs(1)
    return Program([term], [], [function(term)])(np.array(x, float)[:, None])[0][:, 0]


@pytest.mark.parametrize(
    ("function", "exact", "x", "tolerance"),
    [
        (terms.exp, np.exp, np.linspace(-707, 709, 9999), {"rtol": 5e-16}),
        (terms.log, np.log, np.geomspace(1e-307, 8e307, 9999), {"rtol": 5e-16}),
        (terms.log, np.log, np.linspace(0.5, 2, 9999), {"rtol": 5e-16}),
        (functions.log_gamma, special.gammaln, np.geomspace(1e-3, 9, 99), {"atol": 3e-14}),
        (
            functions.log_half_step,
            np.vectorize(lambda x: float(mpmath.log(mpmath.rf(x, 0.5)))),
            np.geomspace(1, 1e6, 99),
            {"atol": 3e-15, "rtol": 0},
        ),
    ],
)
def test_functions(function, exact, x, tolerance):
    np.testing.assert_allclose(values_of(function, x), exact(x), **tolerance)


def test_what_is_undefined_stays_so():
    assert np.isnan(values_of(terms.log, [0, -1, np.inf, np.nan, 1e-310])).all()
    nan, huge, tiny = values_of(terms.exp, [np.nan, 800, -np.inf])
    assert (math.isnan(nan), huge, 0 < tiny < 1e-306) == (True, np.inf, True)
    with pytest.raises(TypeError, match="use `where`"):
        operator.truth(inputs(1)[0] > 0)


def cauchy():
    (centre, width), (x,) = point, row = inputs(2), columns(1)
    return Objective(
        point, [], row, terms.log(width / (width * width + (x - centre) * (x - centre)))
    )


def test_each_search_ends_where_scipy_does_whichever_lane_takes_it():
    data = np.random.default_rng(0).standard_cauchy((23, 40, 1))
    starts, box = (
        np.tile([[0.0, 1], [3, 9], [-2, 0.1]], (23, 1)),
        np.array([[[-9, 1e-3]], [[9, 99]]]),
    )
    found = cauchy().maximise(starts, data, box)
    assert found.converged.all()
    for x, points in zip(data, found.point.reshape(23, 3, 2), strict=True):
        best = optimize.minimize(
            lambda p, x=x: np.log(p[1] + (x - p[0]) ** 2 / p[1]).sum(), points[0]
        )
        np.testing.assert_allclose(points, [best.x] * 3, atol=1e-5)
    backwards = cauchy().maximise(starts[::-1], data[::-1], box)
    np.testing.assert_array_equal(backwards.point[::-1], found.point)


def test_a_search_stops_near_a_known_peak_only():
    data = np.array([[[-5.1], [-5], [-4.9], [4.8], [4.9], [5], [5.1]]] * 2)
    (centre,), (x,) = point, row = inputs(1), columns(1)
    two_peaks = Objective(point, [], row, -terms.log(1 + (x - centre) * (x - centre)))
    starts, box = np.array([[-4.0], [4]] * 2), np.array([[[-9.0]], [[9]]])
    free = two_peaks.maximise(starts, data, box)
    known = free.take([0, 2])._replace(converged=np.array([True, False]))
    found = two_peaks.maximise(starts, data, box, known)
    assert found.converged.tolist() == [False, True, True, True]
    np.testing.assert_array_equal(found.point[1:], free.point[1:])
    assert found.value[0] <= free.value[0] < free.value[1]


@pytest.mark.parametrize("datasets", [1, 9, 40])
@pytest.mark.parametrize("count", [3, 12, 200])  # all the lanes at once, half, and in pieces
def test_every_kind_of_loop_carries_its_states(count, datasets):
    (decay,), (x,) = given, row = inputs(1), columns(1)
    states = [terms.State(float(i)) for i in range(count)]
    terms.carry(states, [x, *(abs(decay * state + x) for state in states[:-1])])
    rng = np.random.default_rng(0)
    decays, data = rng.uniform(size=(datasets, 1)), rng.normal(size=(datasets, 150, 1))
    results, outputs = Program(given, row, states, states[-1:])(decays, data)
    expected = np.tile(np.arange(count, dtype=float), (datasets, 1))
    for t in range(150):
        np.testing.assert_allclose(outputs[:, t, 0], expected[:, -1], atol=1e-12)
        expected = np.hstack([data[:, t], abs(decays * expected[:, :-1] + data[:, t])])
    np.testing.assert_allclose(results, expected, atol=1e-12)


def test_the_hessian_by_differences_is_the_exact_one(monkeypatch):
    data = np.random.default_rng(0).standard_cauchy((3, 40, 1))
    given = np.tile([0.1, 1.2], (3, 1)), data, np.array([[[-9, 0]], [[9, 9]]])
    exact = cauchy().curvature(*given)
    monkeypatch.setattr(objective, "_MOST_FOR_EXACT_HESSIAN", 0)
    np.testing.assert_allclose(cauchy().curvature(*given), exact, atol=1e-7)


def test_equality_selects_by_value():
    found = values_of(lambda x: terms.where(x == 0, 5.0, terms.where(x != 2, x, -1.0)), [0, 1, 2])
    assert found.tolist() == [5, 1, -1]


def test_either_ignores_the_undefined_branch_in_derivatives_too():
    def slope(x):
        return differentiate([terms.either(x > 0, terms.log(x), 3 * x)], [x])[0][0]

    assert values_of(slope, [-1, 0, 4]).tolist() == [3, 3, 0.25]


@pytest.mark.parametrize("rows", [3, 7, 150])
def test_a_delayed_value_and_a_total_and_their_derivatives(rows):
    def plain(a, data):
        history, level = [a * i for i in range(7)], sum(a * a * x for x in data)
        for x in data:
            history.append(a * history[-7] + x * level)
        return history

    (a, count), (x,) = given, row = inputs(2), columns(1)
    late = terms.Delayed([a * i for i in range(7)])
    late.following = now = a * late + x * terms.Total(a * a * x, count)
    (slopes,) = differentiate([terms.total(now)], [a])
    data = np.random.default_rng(0).normal(size=rows)
    program = Program(given, row, [*late.waiting(), slopes[0]])
    found = program(np.array([[0.6, rows]]), data[None, :, None])[0][0]
    slope = sum(plain(0.6 + 1e-20j, data)[7:]).imag * 1e20
    np.testing.assert_allclose(found, [*plain(0.6, data)[-7:], slope], 1e-10)


RECIPES = st.lists(st.tuples(*map(st.integers, (0, -3, -3), (5, 2, 2))), min_size=3, max_size=5)


@given(RECIPES, RECIPES)
def test_graphs_with_one_checksum_have_the_same_values(one, other):
    def traced(recipe):
        given = inputs(3)
        results = step(terms, recipe, [*given])
        return terms.checksum(given, results), step(Exact, recipe, [0.37, -0.81, 1.9])

    (name, values), (other_name, other_values) = traced(one), traced(other)
    assert traced(one)[0] == name
    assert name != other_name or values == pytest.approx(other_values)


def test_the_checksum_sees_every_part_of_a_recursion():
    def name(first=1.0, slope=0.5, swap=False, count=0, place=0):
        (a, b), (x,), state = inputs(2), columns(1), State(first)
        late = terms.Delayed([a, b])
        late.following = state.following = slope * state + terms.Total(x, (a, b)[count]) * late
        return terms.checksum([b, a] if swap else [a, b], [x], [state, late.waiting()[place]])

    others = [name(first=2.0), name(slope=0.25), name(swap=True), name(count=1), name(place=1)]
    assert name() == name()
    assert len({name(), *others}) == 6


@pytest.mark.parametrize("count", [1, 16, 37])
def test_many_short_paths_run_across_as_they_do_one_by_one(count):
    (a,), (x, y), state = inputs(1), columns(2), State(0.0)
    state.following = a * state + x
    program, random = Program([a], [x, y], [], [state * y, x]), np.random.default_rng(0)
    slopes, data = random.normal(size=(count, 1)), random.normal(size=(count, 5, 2))
    np.testing.assert_array_equal(program.across(slopes, data.T).T, program(slopes, data)[1])
