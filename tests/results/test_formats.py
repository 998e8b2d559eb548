"""Folders written by released versions must open, whole, for ever. Never rewrite these fixtures."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import volsim
from tests.helpers import bits, computed, flipped, run
from volsim.fitting.columns import SCHEMAS
from volsim.store.backends.local import open_folder
from volsim.store.reuse import Holdings

STORED = Path(__file__).with_name("stored")
FOLDERS = sorted(STORED.iterdir())


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
def test_stored_results_open(folder, tmp_path, cli):
    results = volsim.load(folder)
    assert results.complete
    for table in {path.parent for path in folder.glob("*/*.parquet")} - {folder / "models"}:
        stored = sum(pq.read_metadata(path).num_rows for path in table.iterdir())
        assert len(results.query(f"FROM {table.name}")) == stored > 0
    assert cli("show", folder)[0] == 0
    unsummarised = shutil.copytree(
        folder, tmp_path / "copy", ignore=shutil.ignore_patterns("summary.*")
    )
    recomputed = volsim.load(unsummarised).summary[list(results.summary)]
    pd.testing.assert_frame_equal(recomputed, results.summary)


def test_there_is_a_fixture_of_every_table():
    assert {path.name for folder in FOLDERS for path in folder.iterdir()} >= set(SCHEMAS)


def test_the_models_of_a_fit_in_format_2_go_on():
    stored = volsim.load(STORED / "format-2-models")
    new, old = (x.query("estimator != 'qml'") for x in (stored.forecast(), stored.forecasts))
    is_exact = new.mcse == 0
    np.testing.assert_allclose(new.estimate[is_exact], old.estimate[is_exact], rtol=1e-9)
    z = (new.estimate - old.estimate) / np.hypot(new.mcse, old.mcse.fillna(new.mcse))
    assert abs(z[~is_exact]).max() < 4.5  # the rest come from other random draws
    later = stored.update(pd.Series(50.0, pd.bdate_range("2020-06-01", periods=1), name="close"))
    assert (later.residuals.groupby("estimator").date.max() == "2020-06-01").all()
    assert later.residuals.estimator.nunique() == 7


def job_of(folder, **changes):
    return json.loads((folder / "run.json").read_text())["job"] | changes


def test_a_study_of_the_first_release_continues(tmp_path):
    out = shutil.copytree(STORED / "format-1-study", tmp_path / "out")
    grown = run(job := job_of(out, replicates=30), out)
    assert computed(out) == 2 * 10 + 4 * 30  # the sampler's streams have changed
    assert bits(grown) == bits(run(job, tmp_path / "fresh"))
    assert len(pd.read_parquet(out / "other_cells.parquet")) == 6


@pytest.mark.parametrize("given", [{}, {"presample": "sample"}, {"presample": "backcast"}])
def test_a_changed_default_is_a_correction_and_no_slip(tmp_path, given, caplog):
    out = shutil.copytree(STORED / "format-1-second-release", tmp_path / "out")
    job = job_of(out)
    job["estimators"] = {
        label: {k: x for k, x in own.items() if k != "presample"}
        | (given if "presample" in own else {})
        for label, own in job["estimators"].items()
    }
    assert bits(run(job, out)) == bits(run(job, tmp_path / "fresh"))
    assert "of garch.mle, ols again" in caplog.text


@pytest.mark.parametrize("lost", [None, "cells.parquet", "run.json"])
def test_a_study_of_the_second_release_continues(tmp_path, lost, caplog):
    """Two of its three processes had their burn-in in their identity, and so other streams."""
    out = shutil.copytree(STORED / "format-1-second-release", tmp_path / "out")
    job, before = job_of(out), pd.read_parquet(out / "estimates")
    if lost:
        (out / lost).write_bytes((out / lost).read_bytes()[:300])
    again = run(job, out)
    assert computed(out) == (9 if lost == "cells.parquet" else 8) * 8
    assert lost == "cells.parquet" or "Computing 8 cells of garch.mle, ols again" in caplog.text
    assert bits(again) == bits(run(job, tmp_path / "fresh"))
    assert len(pd.read_parquet(out / "estimates").merge(before)) == len(before)
    (out / "cells.parquet").unlink()
    assert bits(run(job, out)) == bits(again)
    assert computed(out) == 0


def test_a_released_catalog_that_was_cut_short_is_rebuilt(tmp_path):
    out = shutil.copytree(STORED / "format-1-study", tmp_path / "out")
    (out / "cells.parquet").write_bytes(b"PAR1")
    each = run(job_of(out), out), volsim.load(STORED / "format-1-study")
    assert bits(each[0], "estimator = 'mle'") == bits(each[1], "estimator = 'mle'")
    assert computed(out) == 4 * 20


def test_the_first_releases_cells_of_a_corrected_method_have_an_older_revision():
    old, today = (open_folder(STORED / x) for x in ("format-1-rolling", "format-2-several"))
    assert Holdings(old).shown["revision"].to_pylist() == ["1.1"]
    assert Holdings(today).shown["revision"].to_pylist() == ["1.2"]


def test_damage_to_a_released_folder_is_noticed(tmp_path, caplog):
    out = shutil.copytree(STORED / "format-2-models", tmp_path / "out")
    part = max(out.glob("volatility/*"), key=lambda path: path.stat().st_size)
    column = pq.read_metadata(part).row_group(0).column(3)
    part.write_bytes(flipped(part.read_bytes(), 8 * (column.data_page_offset + 200)))
    for read in (lambda x: x.volatility, lambda x: x.query("SELECT sum(estimate) FROM volatility")):
        with pytest.raises(volsim.InputError, match=f"{part.name} is damaged"):
            read(volsim.load(out))
    next(out.glob("reports/*")).unlink()
    assert not volsim.load(out).complete
    assert "has lost a file in reports/" in caplog.text


def test_a_released_folder_can_be_pruned(tmp_path, cli):
    out = shutil.copytree(STORED / "format-1-study", tmp_path / "out")
    job = job_of(out)
    shutil.copy(next((STORED / "format-1-second-release").glob("estimates/*")), out / "estimates")
    manifest = json.loads((out / "run.json").read_text())
    (out / "run.json").write_text(json.dumps(manifest | {"parts": 3}))
    assert "not in the job" in cli("prune", out, "--yes")[1]
    pruned, released = volsim.load(out), volsim.load(STORED / "format-1-study")
    assert (pruned.complete, bits(pruned)) == (True, bits(released))
    assert pruned.summary.equals(released.summary)
    run(job, out)
    assert computed(out) == 4 * 20
