"""Users' functions of a whole batch, hidden paths, true values by replicate, and numba's loop."""

import random
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import volsim
from tests.helpers import bits, point, run
from volsim.plugins.calls import Items, Result
from volsim.plugins.compiled import generator_states
from volsim.plugins.isolation import in_this_process
from volsim.plugins.narrowing import narrowed
from volsim.plugins.running import Caller
from volsim.spec.job import load_job
from volsim.store.backends.local import open_folder
from volsim.store.pruning import prune
from volsim.study.cell import simulated_rows

SOURCE = """
import os, random, time
import numba, numpy as np, volsim

@volsim.process(batch=32)
def noise(rng, datasets, n=20, limit=9.0):
    y = rng.normal(size=(datasets, n))
    if (y[:, 0] > limit).any():
        raise ValueError("too high")
    return y

@volsim.process(batch=100)
def drawing_twice(rng, datasets, n=20, limit=9.0):
    scale, y = rng.uniform(1, 2, (datasets, 1)), rng.normal(size=(datasets, n))
    if (y[:, 0] > limit).any():
        raise ValueError("too high")
    return scale * y

@volsim.estimator(parameters=["mean", "draw"], batch=24)
def means(data, rng, how="", limit=1.5):
    if how and (high := data.y[:, 0] > limit).any():
        if how == "crash":
            os.abort()
        time.sleep(600 * (how == "hang"))
        raise ValueError(f"{high.sum()} are too high")
    se = data.y.std(axis=1, ddof=1) / data.y.shape[1] ** 0.5
    return {"mean": volsim.Estimate(data.y.mean(axis=1), se), "draw": rng.random(len(se))}

@volsim.estimator(parameters=["mean"])
def mean(data):
    return volsim.Estimate(data.y.mean(), data.y.std(ddof=1) / len(data.y) ** 0.5)

@volsim.estimator(batch=True)
def forgetful(data):
    return data.y.mean()

@volsim.estimator(batch=8)
def fussy(data):
    assert len(data.y) < 8
    return data.y[:, 0]

@volsim.process
def line(rng, n=60):
    slope, x, sd = rng.normal(), rng.normal(size=n), np.linspace(1, 1.1, n)
    y = slope * x + sd * rng.normal(size=n)
    return volsim.Dataset(y, x, {"volatility": sd}, {"beta_2": slope})

@volsim.estimator(parameters=["beta_2", "last_sd"])
def slope(data):
    last = volsim.Estimate(1.0, truth=data.latent["volatility"][-1] + data.y[0])
    return np.linalg.lstsq(data.x, data.y)[0][1], last

@volsim.process
@numba.njit
def compiled_noise(rng, n=12, scale=1.0):
    sd = scale * rng.random() + np.zeros(n) + rng.integers(0, 3, dtype=np.int32)
    return volsim.Dataset(sd * rng.standard_normal(n), None, {"volatility": sd})

@volsim.estimator(parameters=["a", "b"])
@numba.njit
def compiled_sum(data, rng, power=2.0):
    if data.y[0] > 3 * data.latent["volatility"][0]:
        raise ValueError("too high")
    data.y[0] += data.x[0, 0]
    return volsim.Estimate((data.y**power).sum(), rng.random()), rng.normal()

@volsim.estimator
@numba.njit
def with_a_gap(data):
    return volsim.Estimate(1.0, p_value=0.5)

@volsim.estimator
@numba.njit
def rarely_in_numba(data):
    return np.random.rand() + random.random() if data.y[0] > 3 else 0.0

@volsim.estimator
def now_and_then(data):
    return np.random.rand() + random.random() if data.y[0] > 1 else 0.0
"""


@pytest.fixture(autouse=True)
def mine(cli):
    Path("mine.py").write_text(SOURCE)


def job(method, model="noise", replicates=100, process=(), **settings):
    named = method if "." in method or method == "ols" else f"mine.py:{method}"
    return {
        "replicates": replicates,
        "simulate": {"model": f"mine.py:{model}", **dict(process)},
        "estimators": {"a": {"method": named, **settings}},
    }


def of(results, parameter):
    return results.estimates.query("parameter == @parameter").reset_index(drop=True)


def first_values(count, **settings):
    return volsim.batch.simulate("mine.py:noise", count, **settings).y[:, 0]


def test_the_bits_depend_on_neither_the_shards_nor_the_count_of_replicates():
    whole = run(job("means"), "whole")
    for count in (5, 37, 100):
        grown = run(job("means", replicates=count), "grown")
        assert bits(grown) == bits(whole, f"replicate < {count}")
    assert of(whole, "draw").estimate.nunique() == 100
    assert whole.replay(70).identical
    assert volsim.simulate("mine.py:noise", replicate=70).equals(whole.replay(70).data)


def test_a_batch_gives_what_one_dataset_at_a_time_does():
    one, many = (of(run(job(name), name), "mean") for name in ("mean", "means"))
    columns = ["estimate", "se", "lower", "upper", "p_value"]
    np.testing.assert_allclose(many[columns], one[columns], rtol=1e-13)


@pytest.mark.parametrize(
    ("how", "status", "count"),
    [("raise", "exception: ValueError: # are too high", 100), ("crash", "crashed: SIGABRT", 48)],
)
def test_a_failure_is_narrowed_to_its_replicates_and_can_be_replayed(how, status, count):
    results = run(job("means", replicates=count, how=how), "out")
    is_high, rows = first_values(count) > 1.5, of(results, "mean")
    assert is_high.any()
    assert rows.status.tolist() == np.where(is_high, status, "ok").tolist()
    neighbour = results.replay(int(np.flatnonzero(~is_high)[0]))
    assert (neighbour.identical, neighbour.error) == (True, None)
    if how == "raise":
        failed = results.replay()
        assert (str(failed.error), failed.identical) == ("1 are too high", True)
        assert failed.data.y[0] > 1.5


def test_a_batch_that_hangs_loses_one_replicate():
    highest = np.sort(first_values(24))[-2:].mean()
    results = run(job("means", replicates=24, how="hang", limit=highest, time_limit=1), "out")
    rows = of(results, "mean")
    assert rows.replicate[rows.status != "ok"].tolist() == [first_values(24).argmax()]


@pytest.mark.parametrize("model", ["noise", "drawing_twice"])
def test_a_process_of_a_batch_fails_as_often_as_its_datasets_do(model):
    results = run(job("mean", model, replicates=20_000, process={"limit": 2.0}), "out")
    assert abs(results.summary.failed[0] / 20_000 - 0.02275) < 4 * (0.02275 / 20_000) ** 0.5
    assert results.estimates.estimate.dropna().is_unique
    assert results.replay(replicate=int(results.estimates.estimate.idxmax())).identical
    failed = results.replay()
    assert (failed.status, failed.identical) == ("process_exception: ValueError: too high", True)
    assert isinstance(failed.error, ValueError)


def test_a_failure_that_no_replicate_explains_is_a_warning():
    rows = run(job("fussy", replicates=16), "out").estimates
    assert set(rows.warning) == {"batch_split: exception: AssertionError"}
    np.testing.assert_array_equal(rows.estimate, first_values(16))


def test_a_result_without_an_axis_of_datasets_is_named():
    (status,) = set(run(job("forgetful"), "out").estimates.status)
    assert status == "bad_result: the result has the shape (), and must have (datasets,)"


@given(st.lists(st.booleans(), min_size=1, max_size=40), st.booleans())
def test_narrowing_finds_exactly_the_rows_that_fail(fails, is_process):
    def answer(items):
        (own,) = (items.seeds[rows.start : rows.stop] for rows in items.batches)
        return [
            Result(len(own), None, "exception")
            if any(fails[i] for i in own)
            else Result(len(own), own)
        ]

    rows = np.arange(len(fails))
    found = narrowed(Items(rows, None if is_process else rows, [range(len(rows))]), answer)
    each = (own.result.values if own.result.values is not None else [-1] for own in found)
    assert np.concatenate(list(each)).tolist() == np.where(fails, -1, rows).tolist()


def test_a_built_in_method_competes_on_a_dataset_whose_truth_differs_by_replicate():
    both = job("slope", "line", 600)
    both["estimators"]["ols"] = {"method": "ols"}
    results = run(both, "out")
    data = volsim.batch.simulate("mine.py:line", 600)
    rows = of(results, "beta_2").query("estimator == 'ols'")
    np.testing.assert_array_equal(rows.truth, data.truth["beta_2"])
    errors = rows.estimate - rows.truth
    mine, ols = (row for _, row in results.summary.query("parameter == 'beta_2'").iterrows())
    expected = [errors.mean(), errors.sem(), errors.median(), np.sqrt(np.mean(errors**2))]
    assert ols[["bias", "bias_mcse", "median_bias", "rmse"]].tolist() == pytest.approx(expected)
    assert (ols.truth, mine.rmse) == pytest.approx((rows.truth.mean(), ols.rmse))
    assert ols.coverage == rows.eval("lower <= truth <= upper").mean() > 0.92
    np.testing.assert_allclose(of(results, "last_sd").truth, 1.1 + data.y[:, 0])
    assert abs(results.compare().rmse.item()) < 1e-12
    assert volsim.load("out").replay(3, where={"estimator": "ols"}).identical


def test_true_values_by_replicate_survive_growing_pruning_and_a_precision():
    precise = job("ols", "line", 5000) | {"precision": {"parameter": "beta_2", "measure": "rmse"}}
    precise["precision"]["mcse"] = 0.005
    row = run(precise, "out").summary.set_index("parameter").loc["beta_2"]
    assert (row.target_met, 200 < row.completed < 1000) == (True, True)
    fewer = job("ols", "line", 100)
    assert point(run(fewer, "out", refresh=True), "rmse").equals(point(run(fewer, "new"), "rmse"))
    prune(open_folder("out"), True)
    assert bits(volsim.load("out")) == bits(volsim.load("new"))


@given(st.lists(st.integers(0, 2**32 - 1), min_size=8, max_size=8))
def test_the_states_of_the_compiled_loop_are_numpys(words):
    seed = np.array(words, np.uint32)
    low, high, step_low, step_high = generator_states(seed[None])[0].tolist()
    ours, state = np.random.PCG64(), {"state": high << 64 | low, "inc": step_high << 64 | step_low}
    ours.state = ours.state | {"state": state}
    assert ours.random_raw(3)[1:].tolist() == np.random.PCG64(seed).random_raw(2).tolist()


def test_compiled_functions_run_without_python_and_keep_their_bits(monkeypatch):
    compiled = job("compiled_sum", "compiled_noise", 6000, {"scale": 2}, power=4)
    results = run(compiled, "out")
    assert 0 < results.summary.failed[0] < 30
    assert all(results.replay(i).identical for i in (5000, 5999, None))
    calls, (cell,) = [], load_job(compiled).cells()

    def in_a_loop(function, call, items, _):
        (caller := Caller(function.loaded().function, np.zeros(1, np.int64)))._calls = 10**6
        plain = caller._result
        caller._result = lambda *given: calls.append(given[2]) or plain(*given)
        return [result for _, result in caller.results(call, items, 0, {})]

    monkeypatch.setattr("volsim.plugins.isolation._supervised", in_a_loop)
    looped = simulated_rows(cell, range(6000)).values[0, 0]
    assert len(calls) < 200
    monkeypatch.undo()
    with in_this_process():
        np.testing.assert_array_equal(simulated_rows(cell, range(6000)).values[0, 0], looped)
    np.testing.assert_array_equal(of(results, "a").estimate, looped)


def test_a_field_that_numba_cannot_skip_is_explained():
    assert "with None for a gap" in run(job("with_a_gap", replicates=1), "out").estimates.status[0]


def test_global_generators_that_are_used_only_now_and_then_are_seeded_all_the_same():
    results, before = run(job("now_and_then"), "out"), random.getstate()
    used = results.estimates.query("estimate > 0").replicate.tolist()
    assert used[0] > 0
    assert all(results.replay(i).identical for i in used[:3])
    assert random.getstate() == before


def test_numbas_own_generators_are_seeded_even_where_a_compiled_loop_meets_them():
    results, again = (run(job("rarely_in_numba", replicates=8000), out) for out in "ab")
    used = results.estimates.query("estimate > 0")
    assert len(used) > 3
    assert used.estimate.is_unique
    assert results.estimates.estimate.equals(again.estimates.estimate)
    assert all(results.replay(i).identical for i in used.replicate[-2:])


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (volsim.process(lambda rng, n=5: 0, batch=True), "needs an argument datasets"),
        (volsim.process(lambda rng, datasets: 0, batch=10**9), "has batch=1000000000"),
        (volsim.process(lambda rng, n=5: volsim.Dataset([1, 2])), r"y has the shape \(2,\)"),
        (volsim.process(lambda rng: volsim.Dataset([1, 2], [1, 2, 3])), r"x has the shape \(3, 1"),
        (volsim.process(lambda rng: volsim.Dataset([1, 2], truth={"a": [1, 2]})), "one number"),
        (volsim.process(lambda rng: volsim.Dataset([1, 2], latent=[1, 2])), "must be a dict"),
        (volsim.process(lambda rng, datasets: np.ones((3, 3)), batch=8), "a row for each dataset"),
    ],
)
def test_a_process_that_cannot_work_says_why(function, words):
    with pytest.raises(volsim.InputError, match=words):
        volsim.simulate(function)
