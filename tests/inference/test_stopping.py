import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from volsim.inference.measures import (
    MEASURE_COLUMNS,
    MEASURES,
    ingredients,
    of_ingredients,
    performance,
)
from volsim.study.precision import FIRST_ROUND, Precision


def rule(measure, mcse):
    return Precision(parameter="any", measure=measure, mcse=float(mcse))


def used(target, values):
    size = min(FIRST_ROUND, len(values))
    while (after := target.decide(values[:size], len(values)).size) != size:
        assert size < after <= min(2 * size, len(values))
        size = after
    return size


@pytest.mark.parametrize(
    ("measure", "draw", "value", "variance", "need"),
    [
        ("bias", lambda rng, n: rng.normal(size=n), 0, 1, 2000),
        ("mean", lambda rng, n: rng.exponential(size=n), 1, 1, 1000),
        ("rmse", lambda rng, n: rng.normal(size=n), 1, 0.5, 1000),
        ("coverage", lambda rng, n: rng.random(n) < 0.95, 0.95, 0.0475, 2000),
    ],
)
def test_it_uses_little_more_than_it_needs_and_its_intervals_cover(
    measure, draw, value, variance, need
):
    target, rng = rule(measure, np.sqrt(variance / need)), np.random.default_rng(0)
    sizes, covered = [], []
    for _ in range(600):
        values = 1.0 * draw(rng, 3 * need)
        sizes.append(size := used(target, values))
        found, error = of_ingredients(measure, values[:size])
        assert error <= target.mcse
        covered.append(abs(found - value) < 1.96 * error)
    assert need < np.mean(sizes) < 1.15 * need
    assert np.quantile(sizes, 0.95) < 1.3 * need
    assert np.mean(covered) == pytest.approx(0.95, abs=0.03)


@pytest.mark.parametrize("rate", [0.0, 1.0])
def test_a_rate_of_zero_or_one_runs_as_long_as_any_rate_would(rate):
    assert 2500 <= used(rule("rejection", 0.01), np.full(10**5, rate)) < 2800


def test_nothing_else_stops_on_too_little():
    values = np.random.default_rng(0).normal(size=5000)
    assert used(rule("mean", 9), np.zeros(5000)) == 5000
    assert used(rule("mean", 9), np.where(np.arange(5000) % 10, np.nan, values)) >= 1000
    assert used(rule("q01", 9), values) >= 1000
    assert not rule("mean", 9).is_met(0, 1, 99)


@given(
    st.lists(st.floats(), min_size=1, max_size=5), st.integers(1, 900), st.sampled_from(MEASURES)
)
def test_any_values_end_within_the_cap(pattern, cap, measure):
    assert used(rule(measure, 0.01), np.resize(pattern, cap)) <= cap


@pytest.mark.parametrize("measure", MEASURES)
def test_the_watched_error_is_the_summarys(measure):
    estimate, se, p_value = np.random.default_rng(0).random((3, 200))
    values = np.array([estimate, se, estimate - se, estimate + se, p_value])
    values[:, ::7] = np.nan
    row = dict(
        zip(MEASURE_COLUMNS, performance(values[:, None], np.array([0.3]), 0.1)[0], strict=True)
    )
    own = ingredients(measure, values, 0.3, 0.1)
    assert of_ingredients(measure, own) == pytest.approx((row[measure], row[f"{measure}_mcse"]))
