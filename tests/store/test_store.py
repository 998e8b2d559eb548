import json
import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import volsim
from tests.helpers import bits, computed, contents, fit_job, run, same_fit, small_job
from volsim import InputError, RunError
from volsim.cells import catalog
from volsim.engine import dispatch
from volsim.store import parts, summary, writer
from volsim.store.backends.local import LocalFolder
from volsim.store.ledger import Ledger

ONE_SETTING = {"model": "ar1_errors", "sweep": {"rho": [0.5], "n": [20]}}


@pytest.fixture(scope="module")
def reference(tmp_path_factory):
    out = tmp_path_factory.mktemp("reference")
    return out, run(small_job(), out)


@pytest.fixture
def stored(reference, tmp_path):
    return shutil.copytree(reference[0], tmp_path / "out")


def test_the_files_follow_the_contract(reference):
    out, results = reference
    table = pd.read_parquet(out / "summary.parquet")
    pd.testing.assert_frame_equal(table, results.summary)
    assert list(table)[:7] == ["rho", "n", "thin", "estimator", "parameter", "truth", "replicates"]
    assert table.thin.isna().equals(table.estimator == "mle")
    assert table.truth.isna().equals(table.parameter.isin(["loglik", "acceptance"]))
    assert len(pd.read_parquet(out / "estimates")) == 50 * len(table) == 50 * 12 * 6
    assert " ".join(results.query("FROM estimates LIMIT 1")) == (
        "rho n thin estimator replicate parameter estimate se lower upper p_value status warning"
    )
    manifest = json.loads((out / "run.json").read_text())
    assert (manifest["format_version"], manifest["complete"]) == (3, True)
    assert manifest["job"]["simulate"]["sigma2"] == 1
    assert manifest["packages"]["numba"]
    assert manifest["hardware"]["cores"]


def test_the_summary_is_that_of_the_rows(reference):
    both = reference[1].query("""
        SELECT avg(e.estimate) AS a, any_value(s.mean) AS b FROM estimates e JOIN summary s
        ON (e.rho, e.n, e.estimator, e.parameter) = (s.rho, s.n, s.estimator, s.parameter)
        AND e.thin IS NOT DISTINCT FROM s.thin GROUP BY s.rho, s.n, s.thin, s.estimator, s.parameter
    """)
    assert len(both) == 72
    np.testing.assert_allclose(both.a, both.b, rtol=1e-12)


def test_file_and_chunk_sizes_change_nothing(reference, tmp_path, monkeypatch):
    monkeypatch.setattr(writer, "_PART_ROWS", 700)
    monkeypatch.setattr(dispatch, "MAX_ROWS", 200)
    monkeypatch.setattr(parts, "_GROUP", 64)
    monkeypatch.setattr(parts, "_BATCH", 400)
    monkeypatch.setattr(summary, "_ROWS_IN_MEMORY", 100)
    monkeypatch.setattr(summary, "_CHUNK", 5)
    monkeypatch.setattr(catalog, "_CHUNK", 7)
    results = run(small_job(), tmp_path)
    assert len(list(tmp_path.glob("estimates/*"))) > 3
    pd.testing.assert_frame_equal(results.summary, reference[1].summary, check_exact=True)


def test_the_same_job_again_touches_nothing(stored):
    before = contents(stored)
    assert run(small_job(), stored).complete
    assert contents(stored) == before


def test_a_job_that_grows_computes_only_what_is_new(reference, tmp_path):
    first = {"replicates": 21, "simulate": {"model": "ar1_errors", "rho": 0.5}}
    run(first | {"estimators": {"old label": {"method": "ar1_errors.mle"}}}, tmp_path)
    run(small_job(replicates=21, simulate=ONE_SETTING), tmp_path)
    assert computed(tmp_path) == 2 * 21
    results = run(small_job(), tmp_path)
    assert computed(tmp_path) == 12 * 50 - 3 * 21
    assert bits(results) == bits(reference[1])
    pd.testing.assert_frame_equal(results.summary, reference[1].summary, check_exact=True)


def test_a_new_significance_level_or_label_needs_no_computing(reference, stored):
    job = small_job(significance=0.5)
    job["estimators"]["twin"] = job["estimators"]["mle"]
    new, old = run(job, stored).summary, reference[1].summary
    assert computed(stored) == 0
    twin, mle = (new[new.estimator == label].rejection.to_numpy() for label in ("twin", "mle"))
    np.testing.assert_array_equal(twin, mle)
    assert np.nanmean(mle) > old.rejection.mean()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"seed": 2}, "seed = 1, and this job has 2"),
        ({"common_shocks": True}, "common_shocks = false, and this job has true"),
        ({"simulate": ONE_SETTING | {"sigma2": 2}}, "simulate.sigma2 = .*, and this job has .*2.0"),
        (
            {"simulate": small_job()["simulate"] | {"sigma2": 2}},
            "simulate.sigma2 = .*, and this job has 2.0",
        ),
        ({"estimators": {"mle": {"method": "ols"}}}, 'mle.method = "ar1_errors.mle", and this job'),
        ({"seed": 2, "estimators": {"other": {"method": "ols"}}}, "estimators.mle, which this job"),
    ],
)
def test_a_job_that_would_change_cells_is_refused(stored, changes, message):
    before = contents(stored)
    with pytest.raises(InputError, match=message):
        run(small_job(**changes), stored)
    assert contents(stored) == before


def test_overwrite_deletes_only_what_volsim_wrote(stored):
    theirs = [
        stored / "notes.txt",
        stored / "estimates/mine.parquet",
        stored / "estimates/part-1.parquet",
    ]
    for path in theirs:
        path.write_text("mine")
    results = run(small_job(seed=2, simulate=ONE_SETTING), stored, overwrite=True)
    assert len(results.query("FROM estimates")) == 3 * 50 * 6
    assert [path.read_text() for path in theirs] == ["mine"] * 3


def test_someone_elses_summary_is_not_replaced(tmp_path):
    (tmp_path / "summary.parquet").write_text("mine")
    with pytest.raises(InputError, match=r"no run\.json"):
        run(small_job(), tmp_path, overwrite=True)
    assert (tmp_path / "summary.parquet").read_text() == "mine"


def test_a_second_run_on_the_same_folder_is_refused(stored):
    before = contents(stored)
    with (
        LocalFolder(str(stored)).locked(),
        pytest.raises(InputError, match="in use by another run"),
    ):
        run(small_job(), stored, overwrite=True)
    assert contents(stored) == before


def test_a_job_too_big_for_the_disk_is_refused(stored, monkeypatch):
    monkeypatch.setattr(LocalFolder, "free_bytes", lambda _: 1000)
    before = contents(stored)
    with pytest.raises(InputError, match="needs about"):
        run(small_job(replicates=1000), stored)
    assert contents(stored) == before


@pytest.mark.parametrize(
    "job",
    [
        {"replicates": 20_000, "simulate": {"model": "random_walk", "n": 20}},
        {"data": {"path": np.random.default_rng(0).normal(size=(2000, 20))}},
    ],
    ids=["study", "fit"],
)
def test_the_disk_check_asks_for_about_what_is_needed(job, tmp_path, monkeypatch):
    job = job | {"estimators": {"a": {"method": "garch.mle" if "data" in job else "adf"}}}
    run(job, tmp_path / "first")
    size = sum(path.stat().st_size for path in tmp_path.rglob("*") if path.is_file())
    monkeypatch.setattr(LocalFolder, "free_bytes", lambda _: 1.1 * size)
    assert run(job, tmp_path / "enough").complete
    monkeypatch.setattr(LocalFolder, "free_bytes", lambda _: 0.7 * size)
    with pytest.raises(InputError, match="needs about"):
        run(job, tmp_path / "too little")


@pytest.mark.parametrize("more", [{}, {"rolling": {"window": 500, "every": 10**5}}])
def test_a_series_past_the_limit_is_refused(more):
    y = np.random.default_rng(0).normal(size=10**6 + 1)
    with pytest.raises(InputError, match=r"1,000,001 observations\. The limit is 1,000,000"):
        volsim.fit(y, "garch.mle", **more)


def test_parts_that_overlap_open_and_the_next_run_mends_them(reference, tmp_path, monkeypatch):
    for name, first, rows in [("a", 21, 100), ("b", 35, 10**6)]:
        monkeypatch.setattr(dispatch, "MAX_ROWS", rows)
        run(small_job(replicates=first), tmp_path / name)
        run(small_job(), tmp_path / name)
    shutil.copytree(tmp_path / "b/estimates", tmp_path / "a/estimates", dirs_exist_ok=True)
    part = next(tmp_path.glob("a/estimates/*"))
    shutil.copy(part, part.with_stem(f"part-{'0' * 16}"))
    for _ in range(2):
        results = volsim.load(tmp_path / "a")
        assert bits(results) == bits(reference[1])
        pd.testing.assert_frame_equal(results.summary, reference[1].summary, check_exact=True)
        assert results.replay(34, where={"estimator": "mle", "rho": 0, "n": 10}).identical
        run(small_job(), tmp_path / "a")
    assert (results.complete, computed(tmp_path / "a")) == (True, 0)
    assert len(pd.read_parquet(tmp_path / "a/estimates")) == 50 * 72


def test_a_fit_that_was_stored_twice_opens_and_is_mended(tmp_path):
    expected = run(job := fit_job(tmp_path), tmp_path / "a")
    run(job, tmp_path / "b")
    shutil.copytree(tmp_path / "a", tmp_path / "b", dirs_exist_ok=True)
    for _ in range(2):
        results = volsim.load(tmp_path / "b")
        assert same_fit(results, expected)
        assert bits(results) == bits(expected)
        assert len(results.query("FROM volatility")) == len(expected.volatility)
        run(job, tmp_path / "b")
    assert len(pd.read_parquet(tmp_path / "b/draws")) == len(expected.draws)


@given(st.lists(st.tuples(st.integers(0, 1), st.integers(0, 12), st.integers(1, 6)), max_size=9))
def test_a_ledger_has_each_stored_replicate_once(runs):
    found = Ledger(
        [parts.Part(str(i), np.array([[c, a, a + n, 2]])) for i, (c, a, n) in enumerate(runs)]
    )
    for cell in (0, 1):
        expected = sorted({i for c, a, n in runs if c == cell for i in range(a, a + n)})
        for ledger in (found, Ledger(found.distinct_parts())):
            assert [i for place in ledger.places(cell) for i in place.replicates] == expected
    assert not ledger.repeats


def test_results_from_a_later_format_are_refused(stored):
    path = stored / "run.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 99}))
    with pytest.raises(InputError, match="Upgrade volsim"):
        volsim.load(stored)


@pytest.mark.parametrize("overwrite", [False, True])
def test_stopping_at_any_write_leaves_a_folder_that_resumes(
    reference, tmp_path, monkeypatch, overwrite
):
    """The store fails for good at its first change, then at its second, and so on."""
    monkeypatch.setattr(writer, "_PART_ROWS", 1000)
    monkeypatch.setattr(dispatch, "MAX_ROWS", 400)
    run(small_job(replicates=20, seed=1 + overwrite), tmp_path / "start")
    for allowed in range(100):
        out, budget = (
            shutil.copytree(tmp_path / "start", tmp_path / str(allowed)),
            iter(range(allowed)),
        )

        def failing(real, budget=budget):
            def call(self, *names):
                if next(budget, None) is None:
                    raise OSError(28, "No space left on device")
                return real(self, *names)

            return call

        with monkeypatch.context() as patch:
            patch.setattr(LocalFolder, "commit", failing(LocalFolder.commit))
            patch.setattr(LocalFolder, "delete", failing(LocalFolder.delete))
            try:
                run(small_job(), out, overwrite=overwrite)
                break
            except (InputError, RunError) as error:
                message = str(error)
        assert "No space left on device" in message
        partial = volsim.load(out)
        assert partial.complete == (allowed == 0)
        assert partial.summary.completed.sum() == len(partial.query("FROM estimates"))
        assert bits(run(small_job(), out, overwrite=overwrite)) == bits(reference[1])
    assert 5 < allowed < 99


def test_a_file_that_fails_midway_never_shows(tmp_path):
    (tmp_path / "file").write_text("old")

    def write():
        with LocalFolder(str(tmp_path)).create("file") as file:
            file.write(b"half")
            raise OSError

    with pytest.raises(OSError):  # noqa: PT011
        write()
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {"file": "old"}


def test_failures_are_rows_that_are_counted_and_said_aloud(tmp_path, caplog):
    job = {
        "replicates": 300,
        "simulate": {"model": "harvey", "n": 6},
        "estimators": {"a": {"method": "harvey.mle"}},
    }
    results = run(job, tmp_path)
    rows = results.query("FROM estimates WHERE parameter = 'gamma_2' ORDER BY replicate")
    failed = rows.status != "ok"
    assert rows.replicate.tolist() == list(range(300))
    assert 0 < failed.sum() < 300
    assert rows.estimate.isna().equals(failed)
    line = results.summary.set_index("parameter").loc["gamma_2"]
    assert (line.replicates, line.failed) == (300, failed.sum())
    assert line["mean"] == pytest.approx(rows.estimate.mean())
    assert f"a: {failed.sum()} replicates failed, left out (not_converged" in caplog.text
