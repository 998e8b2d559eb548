"""A user's names, labels and seeds have one meaning in a job."""

import numpy as np
import pandas as pd

import volsim
from tests.helpers import bits, run


def study(out, process, method, **more):
    return run(
        {"replicates": 8, "simulate": process, "estimators": {"m": {"method": method}}} | more, out
    )


@volsim.estimator(parameters=["ar_1"])
def slope(data):
    return data.y[1:] @ data.y[:-1] / (data.y @ data.y)


def test_a_guessed_truth_says_whose_it_is(tmp_path):
    results = study(tmp_path, {"model": "arima", "d": 1, "sweep": {"ar": [0.3, 0.6]}}, slope)
    assert results.summary[["truth", "truth_of"]].to_numpy().tolist() == [
        [0.3, "arima.mle"],
        [0.6, "arima.mle"],
    ]
    assert "of the same names in arima.mle" in str(results)


def test_a_name_that_could_mean_two_things_needs_a_truth(tmp_path):
    process = {"model": "arima", "d": 1, "sweep": {"ar": [0, 0.5]}}
    results = study(tmp_path / "a", process, slope)
    assert results.summary.truth.isna().all()
    assert "Give the estimator its own" in results.notes[-1]
    stated = volsim.estimator(parameters=["ar_1"], truth={"ar_1": 1})(lambda data: 1.0)
    assert study(tmp_path / "b", process, stated).summary.truth.tolist() == [1, 1]


@volsim.process
def borrowed(rng, n=20, sd=1.0):
    return sd * (volsim.simulate("arima", n=n).y - volsim.simulate("arima", n=n).y).to_numpy()


def test_volsims_own_calls_draw_from_the_replicates_stream(tmp_path):
    first, again, other = (
        study(tmp_path / str(i), {"model": borrowed}, "ols", seed=i // 2) for i in range(3)
    )
    assert first.estimates.query("parameter == 'const'").estimate.nunique() == 8
    assert bits(first) == bits(again) != bits(other)
    assert first.replay(3).identical
    assert volsim.simulate("arima").equals(volsim.simulate("arima", seed=1))


def test_a_processs_sd_is_not_headed_as_an_estimators(tmp_path):
    results = study(tmp_path, {"model": borrowed, "sweep": {"sd": [1.0, 2.0]}}, "ols")
    assert results.summary.columns[0] == volsim.load(tmp_path).summary.columns[0] == "simulate_sd"


@volsim.estimator(parameters=["a", "b"])
def labelled(data):
    return volsim.Estimate(pd.Series({"b": 2.0, "a": 1.0}), pd.Series({"a": 0.1, "b": 0.2}))


def test_an_estimate_of_series_is_matched_by_its_labels():
    summary = volsim.fit(np.arange(9.0), labelled).summary
    assert summary[["estimate", "se"]].to_numpy().tolist() == [[1, 0.1], [2, 0.2]]
