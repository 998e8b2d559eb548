import os

import pandas as pd
import pytest

import volsim
from tests.helpers import bits, run
from volsim.engine import dispatch, rounds
from volsim.store import writer


def job(replicates=20_000, **precision):
    return {
        "replicates": replicates,
        "precision": {"parameter": "rho", "measure": "bias", "mcse": 0.006} | precision,
        "simulate": {"model": "ar1_errors", "sweep": {"n": [10, 20], "rho": [0, 0.9]}},
        "estimators": {"mle": {"method": "ar1_errors.mle"}},
    }


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    return run(job(), tmp_path_factory.mktemp("precision"))


def test_each_cell_stops_soon_after_its_target_with_the_rows_of_a_plain_run(reference, tmp_path):
    rho = reference.summary.query("parameter == 'rho'")
    assert reference.summary.target_met.all()
    assert rho.bias_mcse.between(0.006 / 1.3**0.5, 0.006).all()
    assert rho.completed.nunique() > 2
    plain = job(int(rho.completed.iloc[0]))
    del plain["precision"]
    first = "n = 10 AND rho = 0"
    assert bits(run(plain, tmp_path), first) == bits(reference, first)


def test_shards_order_and_lost_work_change_nothing(reference, tmp_path, monkeypatch):
    monkeypatch.setattr(dispatch, "MAX_ROWS", 700)
    monkeypatch.setattr(rounds, "_FEWEST_OPEN", 1)
    monkeypatch.setattr(rounds, "_OPEN_PER_WORKER", 1)
    monkeypatch.setattr(writer, "_PART_PIECES", 3)
    assert bits(run(job(), tmp_path)) == bits(reference)
    for part in sorted(tmp_path.glob("estimates/*"))[::2]:
        part.unlink()
    assert volsim.load(tmp_path).notes[0].startswith("Incomplete")
    resumed = run(job(), tmp_path)
    assert bits(resumed) == bits(reference)
    pd.testing.assert_frame_equal(resumed.summary, reference.summary, check_exact=True)


def test_nor_do_workers_which_see_the_users_home(reference, tmp_path):
    @volsim.estimator
    def at_home(data, home):
        return os.path.expanduser("~") == home

    own = job(8000)
    own["estimators"]["home"] = {"method": at_home, "home": os.path.expanduser("~")}
    own["simulate"]["sweep"] = {"n": [10], "rho": [0, 0.9]}
    results = run(own, tmp_path, workers=2)
    assert bits(results, "estimator = 'mle'") == bits(reference, "n = 10")
    assert results.summary.query("estimator == 'home'")["mean"].tolist() == [1, 1]


def test_a_cap_is_reported_and_a_run_goes_on_or_keeps_what_it_has(reference, tmp_path, cli):
    capped = run(job(1000), "out")
    assert set(capped.summary.completed) == {1000}
    assert not capped.summary.target_met.any()
    assert capped.notes[0].startswith("4 cells reached the cap of 1,000 replicates")
    assert "bias (mcse)  completed  target_met" in cli("show", "out")[1]
    assert (more := run(job(), "out")).summary.target_met.all()
    assert bits(run(job(mcse=0.1), "out")) == bits(more)


def test_a_power_of_one_and_a_cell_without_the_parameter_do_not_stop_early(tmp_path):
    own = job(3000, parameter="beta_1", measure="rejection", mcse=0.01)
    own["simulate"] = {"model": "ar1_errors", "beta": [1000, 1, 1]}
    own["estimators"]["ols"] = {"method": "ols"}
    results = run(own, tmp_path)
    mle, ols = results.summary.groupby("estimator").head(1).itertuples()
    assert (mle.rejection, mle.target_met, ols.completed, ols.target_met) == (1, True, 3000, None)
    assert 2500 <= mle.completed < 3000
    assert results.notes == ["1 cell had no rejection of beta_1, and so ran to the cap."]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"parameter": "roh"}, "no estimator reports 'roh'. Did you mean rho"),
        ({"parameter": "loglik"}, "has no true value"),
        ({"measure": "power"}, "Power is called rejection"),
        ({"mcse": 0}, "precision.mcse must be greater than 0"),
        ({"mces": 1}, "Did you mean mcse"),
    ],
)
def test_a_target_that_cannot_work_is_refused(tmp_path, changes, words):
    with pytest.raises(volsim.InputError, match=words):
        run(job(**changes), tmp_path)
