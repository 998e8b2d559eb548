"""Damage never becomes a number, and another run of the job repairs it."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import volsim
from tests.helpers import bits, computed, contents, fit_job, flipped, run, same_fit, small_job
from volsim import InputError
from volsim.engine import dispatch
from volsim.store import checksums, parts, writer

READS = {
    "summary": lambda x: x.summary,
    "estimates": lambda x: x.estimates,
    "sql": lambda x: x.query(
        "SELECT estimator, max(estimate) FROM estimates GROUP BY 1 ORDER BY 1"
    ),
    "compare": lambda x: x.compare(),
}


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    results = run(small_job(), out := tmp_path_factory.mktemp("reference"))
    return out, {name: read(results) for name, read in READS.items()}


@pytest.fixture
def out(reference, tmp_path):
    return shutil.copytree(reference[0], tmp_path / "out")


def flip_an_estimate(part, group=0):
    column = pq.read_metadata(part).row_group(group).column(3)
    middle = column.data_page_offset + column.total_compressed_size // 2
    part.write_bytes(flipped(part.read_bytes(), 8 * middle))


def test_a_flipped_bit_is_named_on_every_way_of_reading(reference, out, cli):
    flip_an_estimate(part := next(out.glob("estimates/*")))
    (out / "summary.parquet").unlink()
    for read in READS.values():
        with pytest.raises(InputError, match=f"{part.name} is damaged"):
            read(volsim.load(out))
    for form in ("table", "csv", "json"):
        status, printed, log = cli("query", out, "SELECT estimate FROM estimates", "--format", form)
        assert (status, part.name in log, any(map(str.isdigit, printed))) == (2, True, False)
    assert run(small_job(), out).estimates.equals(reference[1]["estimates"])
    assert not part.exists()


@pytest.mark.parametrize("name", ["estimates/*", "summary.parquet", "cells.parquet", "run.json"])
def test_no_bit_of_any_file_changes_a_number(reference, out, name):
    whole, rng = (path := next(out.glob(name))).read_bytes(), np.random.default_rng(1)
    ends = 8 * len(whole) - 1 - rng.integers(8 * min(len(whole), 3000), size=12)
    for bit in [*rng.integers(8 * len(whole), size=8), *ends]:
        path.write_bytes(flipped(whole, bit))
        for way in ("summary", "estimates"):
            try:
                found = READS[way](volsim.load(out))
            except InputError as error:
                assert path.name in str(error)  # noqa: PT017
            else:
                pd.testing.assert_frame_equal(found, reference[1][way], check_exact=True)


def test_a_damaged_summary_is_named_and_computed_from_the_rows(reference, out, caplog):
    path, before = out / "summary.parquet", contents(out)
    path.write_bytes(flipped(path.read_bytes(), 8000))
    assert volsim.load(out).summary.equals(reference[1]["summary"])
    assert "summary.parquet is damaged" in caplog.text
    run(small_job(), out)
    assert (computed(out), contents(out)["summary.parquet"]) == (0, before["summary.parquet"])


def test_only_the_damaged_rows_of_a_part_are_computed_again(reference, tmp_path, monkeypatch):
    monkeypatch.setattr(parts, "_GROUP", 300)  # one cell
    monkeypatch.setattr(checksums, "_BLOCK", 512)
    monkeypatch.setattr(writer, "_SHORTEST_WAIT", 1e3)
    run(small_job(), tmp_path)
    (part,) = tmp_path.glob("estimates/*")
    flip_an_estimate(part, group=5)
    assert run(small_job(), tmp_path).estimates.equals(reference[1]["estimates"])
    assert 0 < computed(tmp_path) <= 2 * 50


@pytest.mark.parametrize("names", [["run.json"], ["cells.parquet"], ["run.json", "cells.parquet"]])
@pytest.mark.parametrize("is_deleted", [False, True])
def test_the_records_are_rebuilt_from_the_folders_own_job(reference, out, names, is_deleted):
    for path in (out / name for name in names):
        path.unlink() if is_deleted else path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(InputError, match=r"repeat the command|holds no volsim results"):
        volsim.load(out)
    assert run(out / "job.toml", out).estimates.equals(reference[1]["estimates"])
    assert computed(out) == 0


def test_a_fit_does_not_clear_a_study_that_has_lost_its_records(out, tmp_path):
    (out / "run.json").unlink()
    (out / "cells.parquet").unlink()
    before = contents(out)
    with pytest.raises(InputError, match="holds a study, and this job is a fit"):
        run(fit_job(tmp_path), out)
    assert contents(out) == before


@pytest.mark.parametrize("lost", ["reports", "volatility", "estimates"])
def test_a_fit_that_lacks_a_file_says_so_and_computes_only_its_series(
    tmp_path, monkeypatch, caplog, lost
):
    monkeypatch.setattr(dispatch, "rows_for_a_file", lambda *_: 0)
    monkeypatch.setattr(dispatch, "MAX_ROWS", 500)
    table = pd.DataFrame({f"S{i}": volsim.simulate("garch", n=300, seed=i).y for i in range(6)})
    expected = volsim.fit(table, "garch.mle", out=tmp_path, horizon=1).volatility
    path = next((tmp_path / lost).iterdir())
    own = pd.read_parquet(
        tmp_path / ("estimates" if lost == "estimates" else "volatility") / f"{path.stem}.parquet"
    )
    path.unlink()
    assert not (partial := volsim.load(tmp_path)).complete
    assert f"has lost {lost}/{path.name}" in caplog.text
    assert any(path.name in note for note in partial.notes)
    assert volsim.fit(table, "garch.mle", out=tmp_path, horizon=1).volatility.equals(expected)
    assert computed(tmp_path) == own.cell.nunique() < 6


def test_each_file_of_a_fit_is_checked_and_repaired(tmp_path, monkeypatch):
    monkeypatch.setattr(dispatch, "MAX_ROWS", 1)  # so that chains are stored apart, and pooled
    expected = run(job := fit_job(tmp_path), tmp_path / "clean")
    for table in ("reports", "draws", "models", "chains"):
        out = shutil.copytree(tmp_path / "clean", tmp_path / table)
        path = max((out / table).iterdir(), key=lambda path: path.stat().st_size)
        path.write_bytes(flipped(path.read_bytes(), 8 * 150))
        if table == "chains":
            shutil.rmtree(out / "reports")
        else:
            with pytest.raises(InputError, match=f"{path.name} is damaged"):
                volsim.load(out).forecast() if table == "models" else volsim.load(out).draws
        assert same_fit(run(job, out), expected)
        assert computed(out) < computed(tmp_path / "clean")


def test_open_results_stay_as_they_were_or_say_that_their_folder_has_changed(reference, out):
    opened = volsim.load(out)
    run(small_job(replicates=200), out)
    for name, read in READS.items():
        assert read(opened).equals(reference[1][name])
    opened = volsim.load(out)
    run(small_job(seed=2), out, overwrite=True)
    for read in READS.values():
        with pytest.raises(InputError, match="the folder has changed"):
            read(opened)


def test_so_does_an_open_fit(tmp_path):
    y = volsim.simulate("garch", n=300).y
    opened = volsim.fit(y, "garch.mle", out=tmp_path)
    volsim.fit(2 * y, "garch.mle", out=tmp_path, overwrite=True)
    for read in (lambda: opened.volatility, lambda: opened.query("FROM residuals")):
        with pytest.raises(InputError, match="the folder has changed"):
            read()


def test_results_that_are_opened_during_a_run_do_not_grow(out):
    manifest = volsim.load(out)._snapshot.manifest
    unfinished = {key: x for key, x in manifest.items() if key not in ("stored", "checksums")}
    (out / "run.json").write_bytes(checksums.as_json(unfinished | {"complete": False}))
    opened, size = volsim.load(out), bits(volsim.load(out))[0]
    run(small_job(replicates=60), out)
    assert opened.summary.completed.sum() == len(opened.estimates) == size


@pytest.mark.parametrize("harm", [Path.unlink, lambda path: path.write_bytes(b"PAR1")])
def test_damage_does_not_let_other_data_take_a_fits_folder(harm, tmp_path):
    y = np.random.default_rng(1).standard_t(5, 400)
    volsim.fit(y, "garch.mle", out=tmp_path)
    harm(next(tmp_path.glob("residual_tests/*")))
    before = contents(tmp_path)
    with pytest.raises(InputError, match="holds results"):
        volsim.fit(y[:300], "garch.mle", out=tmp_path)
    assert contents(tmp_path) == before


def test_no_bit_of_an_earlier_footer_stops_the_repair(tmp_path):
    stored = Path(__file__).parents[1] / "results/stored/format-1-second-release"
    job = json.loads((stored / "run.json").read_text())["job"]
    whole = (part := min(stored.glob("estimates/*"))).read_bytes()
    for i, at in enumerate(found.start() for found in re.finditer(rb"\x02se", whole[-4000:])):
        out = shutil.copytree(stored, tmp_path / str(i))
        (out / "estimates" / part.name).write_bytes(
            flipped(whole, 8 * (len(whole) - 4000 + at + 1))
        )
        assert run(job, out).estimates.se.notna().any()
    assert (tmp_path / "0").exists()
