"""Series that share the lanes and the files, and what a user is told about them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import volsim
from tests.helpers import contents, run, simulate
from volsim.engine import worker
from volsim.fitting import cell
from volsim.fitting.columns import SCHEMAS
from volsim.models.registry import METHODS

TABLES = ("summary", *(name for name in SCHEMAS if name != "latent"))
STORED = Path(__file__).parents[1] / "results/stored"
SHORT = {"burn_in": 20, "draws": 30}
FEW = {"horizon": 3, "paths": 1000}
CASES = [
    ("garch.mle", FEW),
    ("garch.mle", FEW | {"variance": "egarch", "dist": "t", "ar_lags": 1, "presample": "backcast"}),
    ("garch.mle", {"hold_back": 3, "variance_columns": [2]}),
    ("swarch.mle", FEW | {"starts": 2}),
    ("ms_garch.mle", FEW | {"starts": 2}),
    ("arima.mle", {"ar_lags": 1, "ma_lags": 1}),
    ("arima.mle", {"ar_lags": 2, "d": 1, "criterion": "aic"}),
    ("sv.qml", FEW | {"mean": True}),
    ("sv.gmm", FEW),
    ("sv.bayes", FEW | SHORT),
    ("ols", {"se": "newey_west"}),
    *((name, {}) for name in ("ar1_errors.mle", "adf", "arch_lm", "ljung_box", "ar.yule_walker")),
]


def panel(count, n=240):
    """Series that start and end on different dates. Every third one is whole."""
    values, random = simulate("garch", count, n=n).y.T.copy(), np.random.default_rng(0)
    for i, column in enumerate(values.T):
        if i % 3:
            column[: random.integers(n // 2)] = column[n - random.integers(9) :] = np.nan
    dates = pd.bdate_range("2020-01-01", periods=n, name="date")
    return pd.DataFrame(values, dates, [f"S{i}" for i in range(count)])


def assert_same(one, other, where="series == series"):
    for name in TABLES:
        ours, theirs = (getattr(x, name).query(where).reset_index(drop=True) for x in (one, other))
        if len(ours) or len(theirs):
            pd.testing.assert_frame_equal(ours, theirs, check_exact=True)


@pytest.mark.parametrize(("method", "settings"), CASES, ids=str)
def test_a_series_gets_the_same_bits_alone_and_among_others(method, settings):
    table = panel(4 if method.endswith("bayes") else 19)
    table["flat"], table["S1"] = 1.0, 1e90 * table.S1
    table["spike"] = np.where(np.arange(len(table)) % 40, 0.0, table.S0)
    regressors = {}
    if "variance_columns" in settings:
        table["z"], regressors = table.S0**2, {"regressors": "z"}
    together = volsim.fit(table, method, **settings, **regressors)
    assert (together.summary.groupby("series").status.first() == "ok").sum() > len(table.T) / 2
    for name in table.columns.drop(["flat", "z"], errors="ignore")[[0, 1, 2, -2, -1]]:
        alone = volsim.fit(table, method, columns=name, **settings, **regressors)
        assert_same(alone, together, f"series == '{name}'")


def test_series_that_are_equal_are_each_reported():
    fit = volsim.fit(panel(1).assign(again=lambda table: table.S0), "garch.mle", horizon=1)
    first, second = (rows.estimate.tolist() for _, rows in fit.volatility.groupby("series"))
    assert first == second
    assert len(fit.query("FROM estimates")) == len(fit.summary)


@pytest.mark.parametrize(
    ("method", "settings"),
    [("sv.bayes", {"keep_latent": True}), ("garch.bayes", {"dist": "t", "chains": 7})],
)
def test_few_chains_get_narrow_lanes_and_the_same_bits(method, settings, monkeypatch):
    assert cell.lanes_for(METHODS[method](), 7) == 4
    on_four = volsim.fit(panel(1), method, **SHORT, **settings)
    monkeypatch.setattr(cell, "FEW_LANES", cell.lane_count())
    assert_same(on_four, volsim.fit(panel(1), method, **SHORT, **settings))


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "panel.parquet"
    panel(300).assign(flat=0.5).to_parquet(path)
    return {"data": {"path": str(path)}, "estimators": {"garch": {"method": "garch.mle"} | FEW}}


@pytest.fixture(scope="module")
def reference(job, tmp_path_factory):
    return run(job, out := tmp_path_factory.mktemp("reference")), out


def test_many_series_share_a_few_files_that_pandas_reads(reference):
    results, out = reference
    assert json.loads((out / "run.json").read_text())["format_version"] == 3
    assert len(list(out.glob("volatility/*"))) < 30  # a busy machine writes more often
    cells = pd.read_parquet(out / "cells.parquet").set_index("cell")["sweep.series"]
    for name in ("volatility", "residuals", "forecasts", "residual_tests"):
        rows, ours = pd.read_parquet(out / name), getattr(results, name)
        released = pd.read_parquet(STORED / "format-1-fit" / name)
        assert rows.dtypes.iloc[: len(released.T)].equals(released.dtypes)
        own = rows[rows.cell.map(cells) == "S7"].iloc[:, 1:].reset_index(drop=True)
        own = own.drop(columns=["member", "other_series"], errors="ignore")
        pd.testing.assert_frame_equal(
            own, ours[ours.series == "S7"].iloc[:, 2:].reset_index(drop=True)
        )


@pytest.mark.parametrize("rows", [2000, 10**6])
def test_nor_do_the_bits_depend_on_shards_or_on_who_encodes_them(
    job, reference, tmp_path, monkeypatch, rows
):
    monkeypatch.setattr("volsim.engine.dispatch.MAX_ROWS", rows)
    monkeypatch.setattr("volsim.engine.dispatch.rows_for_a_file", lambda *_: 0)
    monkeypatch.setattr("volsim.fitting.fit._ROWS_AT_ONCE", 1000)
    monkeypatch.setattr("volsim.store.bundles._GROUP", 300)
    assert_same(run(job, tmp_path), reference[0])


@pytest.fixture
def fitted(monkeypatch):
    cells, fit_part = [], worker.fit_part
    monkeypatch.setattr(worker, "fit_part", lambda tasks: cells.extend(tasks) or fit_part(tasks))
    return cells


def test_series_can_be_dropped_from_shared_files_and_added_again(
    job, reference, tmp_path, fitted, cli
):
    out = shutil.copytree(reference[1], tmp_path / "copy")
    some = run(job | {"data": job["data"] | {"columns": ["S3", "S200"]}}, out, refresh=True)
    assert not fitted
    assert_same(some, reference[0], "series in ('S3', 'S200')")
    assert pd.read_parquet(out / "volatility").cell.nunique() == 300
    assert cli("prune", out, "--yes")[0] == 0
    assert pd.read_parquet(out / "volatility").cell.nunique() == 2
    assert_same(volsim.load(out), some)
    assert_same(run(job, out), reference[0])
    assert len(fitted) == 298
    assert len(pd.read_parquet(out / "volatility")) == len(reference[0].volatility)


@pytest.mark.parametrize("lost", ["estimates", "reports", "forecasts"])
def test_what_a_kill_leaves_of_a_set_of_files_is_replaced(job, reference, tmp_path, lost):
    out = shutil.copytree(reference[1], tmp_path / "copy")
    max((out / lost).iterdir(), key=lambda path: path.stat().st_size).unlink()
    assert_same(run(job, out), reference[0])
    assert len(pd.read_parquet(out / "residuals")) == len(reference[0].residuals)


def test_a_fit_of_format_1_resumes_beside_new_series(tmp_path, fitted):
    out = shutil.copytree(STORED / "format-1-series", tmp_path / "copy")
    before, old = contents(out), volsim.load(STORED / "format-1-series")
    each = (volsim.simulate("sv", n=40, phi=0.8, sigma=0.8, replicate=i).y for i in range(4))
    table = pd.concat(each, axis=1, keys=["S0", "S1", "S2", "S3"])
    table.index = pd.bdate_range("2020-01-01", periods=40)
    grown, fresh = (volsim.fit(table, "sv.qml", horizon=2, out=at) for at in (out, None))
    assert len(fitted) == 4  # its forecasts have been corrected since
    assert {name for name, _ in before.items() - contents(out).items()} == {
        "run.json",
        "cells.parquet",
        "summary.parquet",
    }
    assert_same(grown, fresh)
    released = old.volatility.estimate
    np.testing.assert_allclose(grown.volatility.estimate[: len(released)], released, rtol=1e-11)


def test_the_terminal_gets_a_digest_and_each_kind_of_warning_once(job, reference, cli):
    code, out, err = cli("fit", job["data"]["path"], "--method=garch.mle", "--set=horizon=1")
    summary = reference[0].summary
    assert code == 0
    assert len(out.splitlines()) < 20
    assert len(err.splitlines()) < 25
    (line,) = (line.split() for line in out.splitlines() if " beta_1 " in line)
    assert float(line[-1]) == pytest.approx(
        summary.query("parameter == 'beta_1'").estimate.max(), rel=1e-3
    )
    assert "300 fits with estimates, 1 with the status bad_data" in " ".join(out.split())
    assert "flat was not fitted" in err
    assert "more warnings of this kind" in err
    warned = summary.query("warning.notna()").series.nunique()
    assert sum(", garch: " in note for note in reference[0].notes) == warned > 10
    assert "highest" in str(reference[0])
