"""What a function may take and return."""

import random
from typing import Literal

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import volsim
from volsim import Estimate
from volsim.plugins.calls import Items
from volsim.plugins.returned import Estimation, Simulation
from volsim.spec.job import load_job

SEEDS = np.arange(8, dtype=np.uint32)[None]
ITEMS = Items(SEEDS, volsim.Dataset(np.zeros((1, 3))))


def outcome(returned):
    call = Estimation({}, False, ["a", "b"])
    if (found := call(lambda data: returned, ITEMS, 0)).failure:
        return found
    estimates = call.estimates(found.values)
    failure = next(iter(estimates.failures), None)
    return found._replace(values=estimates.table[0].tolist(), failure=failure)


@pytest.mark.parametrize(
    "returned",
    [
        {"b": 2, "a": 1.0},
        [1, np.float32(2)],
        (Estimate(1), np.array([2])),
        np.array([1, 2]),
        pd.Series({"b": 2, "a": 1}),
        pd.Series({"const": 1, "x1": 2}),
        Estimate([1, 2]),
    ],
)
def test_each_way_to_return_two_estimates(returned):
    values = np.array(outcome(returned).values)
    assert values[:, 0].tolist() == [1, 2]
    assert np.isnan(values[:, 1:]).all()


def test_an_error_alone_gives_a_normal_interval_and_test():
    values = outcome({"a": Estimate(1, 2), "b": Estimate(1, 2, -np.inf, 4, 0.5)}).values
    np.testing.assert_allclose(values[0], [1, 2, *norm.interval(0.95, 1, 2), 2 * norm.sf(0.5)])
    assert values[1] == [1, 2, -np.inf, 4, 0.5]


@pytest.mark.parametrize(
    ("returned", "words"),
    [
        (None, "the result is None"),
        (1.0, "has 1 values, and must have 2"),
        ([1, 2, 3], "it has 3 values"),
        ({"a": 1, "c": 2}, "its keys are ['a', 'c']"),
        (["1", 2], "a is of type str"),
        ([1j, 2], "a is complex"),
        ([[1, [2]], 2], "a is of type list"),
        ([Estimate(1, -1), 2], "se >= 0"),
        ([Estimate(1, lower=0), 2], "one end"),
    ],
)
def test_a_bad_result_is_named(returned, words):
    assert outcome(returned).failure.startswith("bad_result: ")
    assert words in outcome(returned).failure


@pytest.mark.parametrize(
    ("regressors", "returned", "words"),
    [(0, [1, 2], "shape (2,)"), (1, [1, 2, 3], "y, x"), (2, ([1, 2, 3], [1, 2, 3]), "(3, 2)")],
)
def test_a_bad_dataset_is_named(regressors, returned, words):
    assert (
        words in Simulation({}, True, 3, regressors)(lambda rng: returned, Items(SEEDS), 0).failure
    )


def test_a_call_cannot_change_the_next():
    def greedy(data, rng, items):
        data.y[0] += 1
        items.append(0)
        return data.y[0] + len(items) + rng.random() + np.random.rand() + random.random()

    call = Estimation({"items": []}, True, ["a"])
    assert call(greedy, ITEMS, 0).values[0, 0, 0] == call(greedy, ITEMS, 0).values[0, 0, 0] > 2


@volsim.process(regressors=lambda k: k, truth=lambda slope: {"beta_2": slope})
def line(rng, n=10, k=1, slope=1.0):
    x = rng.normal(size=(n, k))
    return slope * x[:, 0] + rng.normal(size=n), x


@volsim.estimator(
    parameters=lambda regressors: [f"p{i}" for i in range(regressors)],
    truth=lambda beta_2, name: {"p0": beta_2 * len(name)},
)
def anything(data, name, iterations=1, scale=1.0, on=False, pair=(1, 2), how: Literal["a"] = "a"):
    return 0


def job(process=(), **settings):
    simulate, method = {"model": line, **dict(process)}, {"method": anything, "name": "abc"}
    return load_job({"simulate": simulate, "estimators": {"e": method | settings}})


def test_arguments_are_settings_and_options_follow_them():
    swept = {"iterations": [1.0, 2.0, 2.5], "pair": [[3, 4]]}
    entries = list(job({"k": 2, "slope": 2}, scale=2, sweep=swept))
    assert [repr(entry.swept["iterations"]) for entry in entries] == ["1", "2", "2.5"]
    cell = entries[0].cell
    assert repr(cell.estimator._changed_arguments()) == repr(
        {"name": "abc", "scale": 2.0, "pair": (3, 4)}
    )
    assert (cell.parameters, cell.truth) == (["p0", "p1"], [6, None])
    assert pd.Series(volsim.simulate(line, k=2, n=5).shape).tolist() == [5, 3]


@pytest.mark.parametrize(
    ("process", "settings", "words"),
    [
        ({}, {"scal": 1}, "Did you mean scale"),
        ({}, {"on": 1}, "on must be true or false"),
        ({}, {"how": "b"}, "how must be 'a'"),
        ({}, {"scale": float("nan")}, "scale must be finite"),
        ({}, {"scale": abs}, "cannot be a function"),
        ({}, {"time_limit": 0}, "time_limit must be greater than 0"),
        ({"k": 0}, {}, r"has parameters=\[\]"),
        ({"k": -1}, {}, "has regressors=-1"),
        ({"k": 9}, {}, "n must be from 11"),
        ({"slope": "a"}, {}, "must be a dict of numbers"),
        ({"model": anything}, {}, "this key takes a @volsim.process"),
        ({}, {"method": lambda data: 0}, "is not decorated"),
        ({}, {"method": volsim.estimator(lambda: 0)}, "needs a first argument"),
        ({}, {"method": "absent.py:f"}, "absent.py"),
        ({}, {"method": "mine.py"}, 'as "file.py:name" does'),
    ],
)
def test_what_cannot_work_is_refused(process, settings, words):
    with pytest.raises(volsim.InputError, match=words):
        job(process, **settings)
