"""Fits on the scheduler and the store."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import volsim
from tests.helpers import contents, fit_job, python, run, same_fit
from volsim import InputError
from volsim.engine import worker
from volsim.fitting.cell import FitCell


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    return fit_job(tmp_path_factory.mktemp("data"))


@pytest.fixture(scope="module")
def reference(job, tmp_path_factory):
    return run(job, tmp_path_factory.mktemp("reference"))


@pytest.fixture
def computed(monkeypatch):
    """The chains or runs that are fitted in this process, counted by method."""
    counts, in_range = {}, FitCell.in_range

    def counting(cell, found):
        name = cell.estimator.name
        counts[name] = counts.get(name, 0) + len(found.estimates.table)
        return in_range(cell, found)

    monkeypatch.setattr(FitCell, "in_range", counting)
    return counts


def test_series_of_different_lengths_are_fitted_and_bad_ones_are_named(reference):
    status = reference.summary.groupby(["series", "estimator"]).status.first().unstack()
    assert status.to_dict("index") == {
        "long": {"bayes": "ok", "qml": "ok"},
        "short": {"bayes": "ok", "qml": "bad_data"},
        "flat": {"bayes": "bad_data", "qml": "bad_data"},
    }
    sizes = reference.volatility.groupby(["series", "estimator"]).size()
    assert sizes.to_dict() == {("long", "bayes"): 79, ("long", "qml"): 79, ("short", "bayes"): 14}
    notes = "\n".join(reference.notes)
    assert "short was not fitted: sv.qml needs at least 20 observations, and has 14" in notes
    assert 'column "flat": every value is 0' in notes
    assert reference.query("SELECT count(*) AS n FROM draws").n[0] == len(reference.draws) > 0


def test_the_bits_do_not_depend_on_workers(job, reference, tmp_path):
    assert same_fit(run(job, tmp_path, workers=2), reference)


def test_nor_on_how_chains_are_shared_out(job, reference, tmp_path, monkeypatch):
    monkeypatch.setattr("volsim.cells.cell.Cell.step", 7)
    monkeypatch.setattr("volsim.engine.dispatch.MAX_ROWS", 1)
    assert same_fit(run(job, tmp_path), reference)
    assert len(list(tmp_path.glob("chains/*"))) == 2 * 3


def test_a_fit_in_memory_is_the_stored_one_whatever_its_neighbours(job, reference):
    prices = pd.read_csv(job["data"]["path"], index_col=0, dtype=str)["short"]
    alone = volsim.fit(prices, transform="log_returns", **job["estimators"]["bayes"])
    for table in ("summary", "draws", "volatility", "forecasts", "diagnostics"):
        theirs = getattr(reference, table).query("series == 'short' and estimator == 'bayes'")
        pd.testing.assert_frame_equal(
            getattr(alone, table).drop(columns="estimator"),
            theirs.drop(columns="estimator").reset_index(drop=True),
            check_exact=True,
        )


def test_only_what_is_new_or_lost_is_computed(job, reference, tmp_path, computed):
    bayes = {"bayes": job["estimators"]["bayes"]}
    run({"data": job["data"] | {"columns": "short"}, "estimators": bayes}, tmp_path)
    assert computed == {"sv.bayes": 20}
    assert same_fit(run(job, tmp_path), reference)
    assert same_fit(run(job, tmp_path), reference)
    assert computed == {"sv.bayes": 40, "sv.qml": 1}
    for subfolder in ("draws", "reports", "estimates"):
        min((tmp_path / subfolder).iterdir()).unlink()
        assert same_fit(run(job, tmp_path), reference)


def test_a_stopped_fit_shows_what_is_finished_and_resumes(job, reference, tmp_path, monkeypatch):
    fit_part = worker.fit_part

    def failing(fitted):
        fitted = list(fitted)
        assert all(cell.estimator.name == "sv.qml" for cell, *_ in fitted)
        return fit_part(fitted)

    with monkeypatch.context() as patch:
        patch.setattr(worker, "fit_part", failing)
        with pytest.raises(volsim.RunError):
            run(job, tmp_path)
    partial = volsim.load(tmp_path)
    assert not partial.complete
    assert set(partial.summary.status) == {"ok", "unfinished", "bad_data"}
    assert same_fit(run(job, tmp_path), reference)


def test_a_damaged_table_is_named(job, tmp_path):
    run(job, tmp_path)
    victim = min((tmp_path / "draws").iterdir())
    victim.write_bytes(victim.read_bytes()[:-20])
    with pytest.raises(InputError, match=f"{victim.name} is damaged"):
        _ = volsim.load(tmp_path).draws


def test_other_data_are_refused_and_overwrite_deletes_only_our_files(job, tmp_path):
    run(job, tmp_path)
    (tmp_path / "draws/mine.parquet").write_text("mine")
    before, shorter = contents(tmp_path), job | {"data": job["data"] | {"start_date": "2020-02"}}
    with pytest.raises(InputError, match="holds results with data"):
        run(shorter, tmp_path)
    assert contents(tmp_path) == before
    study = {"simulate": {"model": "harvey"}, "estimators": {"ols": {"method": "ols"}}}
    with pytest.raises(InputError, match="holds a fit, and this job is a study"):
        run(study, tmp_path)
    run(study, tmp_path, overwrite=True)
    assert [path.name for path in tmp_path.glob("[dvfr]*/*")] == ["mine.parquet"]


def test_one_series_needs_no_ray(job, tmp_path):
    code = (
        "import sys\nfrom volsim.cli.main import main\ntry: main()\n"
        "finally: print('ray' in sys.modules)"
    )
    arguments = ["--method=sv.qml", "--column=long", "--transform=log_returns"]
    assert python(code, "fit", job["data"]["path"], *arguments, cwd=tmp_path).endswith("False\n")


def test_regression_methods_fit_users_data():
    data = volsim.simulate("ar1_errors", n=60, design="random", rho=0.5)
    design, columns = sm.add_constant(data[["x_2", "x_3"]]), {"regressors": ["x_2", "x_3"]}
    ours = volsim.fit(data, "ols", se="white", **columns).summary[:3]
    theirs = sm.OLS(data.y, design).fit(cov_type="HC0")
    np.testing.assert_allclose(ours[["estimate", "se"]].T, [theirs.params, theirs.bse])
    exact, sampled = (
        volsim.fit(data, f"ar1_errors.{name}", **columns).summary[:5] for name in ("exact", "bayes")
    )
    assert (abs(exact.estimate - sampled.estimate) < 4.5 * sampled.mcse).all()
    for method in ("ar1_errors.mle", "harvey.two_step", "harvey.mle", "harvey.bayes"):
        summary = volsim.fit(data, method, **columns).summary[1:3]
        assert (abs(summary.estimate - 1) < 4.5 * summary.se).all()


def test_choosing_among_fits_for_arviz(reference):
    assert dict(reference.to_arviz(series="long").posterior.sizes) == {"chain": 20, "draw": 40}
    with pytest.raises(InputError, match="Choose one, as in series='long'"):
        reference.to_arviz()


@pytest.mark.parametrize(
    ("data", "settings", "words"),
    [
        (None, {}, "must be the data or their path"),
        ({"a": 1}, {}, "must be an array"),
        ([1, -2, 3] * 9, {"transfrom": "diff"}, "Did you mean transform"),
        ([1, -2, 3] * 9, {"diagnostics": True}, "has no effect in a fit"),
        ([1, -2, 3] * 9, {"resample": "week"}, "no dates were found"),
        ([1, -2, 3] * 9, {"keep_latent": True, "draws": 10**5, "chains": 99}, "limit is"),
        ([1, -2, 3], {}, "needs at least 10 observations, and has 3"),
        ([np.nan] * 20, {}, "no numbers"),
    ],
)
def test_bad_calls(data, settings, words):
    with pytest.raises(InputError, match=words):
        volsim.fit(data, "sv.bayes", **settings)
