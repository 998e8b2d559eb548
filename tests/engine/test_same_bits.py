import numpy as np
import pandas as pd
import pytest

import volsim
from tests.helpers import bits, run, small_job
from volsim.core.base import Batching
from volsim.engine import dispatch


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    return run(small_job(), tmp_path_factory.mktemp("reference"))


def test_across_worker_counts(reference, tmp_path):
    results = run(small_job(), tmp_path, workers=3)
    assert bits(results) == bits(reference)
    pd.testing.assert_frame_equal(results.summary, reference.summary, check_exact=True)


def test_when_actors_encode_the_files(reference, tmp_path, monkeypatch):
    monkeypatch.setattr(dispatch, "rows_for_a_file", lambda *_: 0)
    results = run(small_job(), tmp_path, workers=1)
    assert len(list(tmp_path.glob("estimates/*"))) > 1
    assert bits(results) == bits(reference)
    pd.testing.assert_frame_equal(results.summary, reference.summary, check_exact=True)


@pytest.mark.parametrize(("step", "rows"), [(1, 1), (7, 50), (16, 200)])
def test_across_shard_and_batch_sizes(reference, tmp_path, monkeypatch, step, rows):
    monkeypatch.setattr("volsim.cells.cell.Cell.step", step)
    monkeypatch.setattr(dispatch, "MAX_ROWS", rows)
    monkeypatch.setattr("volsim.core.base.Estimator.batching", Batching(values=1))
    results = run(small_job(), tmp_path)
    assert bits(results) == bits(reference)
    pd.testing.assert_frame_equal(results.summary, reference.summary, check_exact=True)


def test_across_grid_order_and_other_cells(reference, tmp_path):
    job = small_job(simulate={"model": "ar1_errors", "sweep": {"n": [20, 12, 10], "rho": [0.5, 0]}})
    job["estimators"] = {"ols": {"method": "ols"}, **dict(reversed(job["estimators"].items()))}
    job["estimators"]["bayes"]["sweep"]["thin"].reverse()
    assert bits(run(job, tmp_path), "n != 12 AND estimator != 'ols'") == bits(reference)


def test_estimators_see_the_dataset_that_simulate_gives(tmp_path):
    estimators = {"ols": {"method": "ols", "sweep": {"se": ["classical", "white"]}}}
    job = {"seed": 7, "replicates": 40, "simulate": {"model": "harvey", "design": "random"}}
    rows = run(job | {"estimators": estimators}, tmp_path).query(
        "SELECT estimate FROM estimates WHERE replicate = 33 AND parameter = 'beta_3'"
    )
    data = volsim.simulate("harvey", seed=7, replicate=33, design="random")
    beta = np.linalg.lstsq(np.c_[np.ones(20), data.x_2, data.x_3], data.y)[0]
    assert rows.estimate[0] == rows.estimate[1] == pytest.approx(beta[2], rel=1e-12)


@pytest.mark.parametrize("common", [False, True])
def test_shocks_are_common_only_when_asked(tmp_path, common):
    job = {
        "common_shocks": common,
        "simulate": {"model": "ar1_errors", "sweep": {"sigma2": [1, 4]}},
        "estimators": {"ols": {"method": "ols"}},
    }
    rows = run(job, tmp_path).query("FROM estimates WHERE parameter = 'const'")
    correlation = (
        rows.pivot(index="replicate", columns="sigma2", values="estimate").corr().iloc[0, 1]
    )
    assert correlation == (
        pytest.approx(1) if common else pytest.approx(0, abs=4.5 / np.sqrt(1000))
    )


def test_simulate_checks_its_arguments():
    with pytest.raises(volsim.InputError, match="Did you mean rho"):
        volsim.simulate("ar1_errors", rh=0.5)
    assert not volsim.simulate("harvey", seed=1).equals(volsim.simulate("harvey", seed=2))
