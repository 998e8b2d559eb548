"""Whole runs of users' functions."""

import os
import signal
import subprocess
from pathlib import Path

import numpy as np
import psutil
import pytest

import volsim
from tests.helpers import VOLSIM, bits, computed, contents, run, wait_for

MINE = """
import ctypes, os, time, warnings
import volsim

@volsim.process
def normal(rng, n=5, mu=0.0, limit=99.0):
    y = rng.normal(mu, size=n)
    assert y[0] < limit, f"{y[0]} is too high"
    return y

@volsim.estimator(parameters="mu")
def mean(data):
    return data.y.mean()

@volsim.estimator(parameters="mu")
def jittered(data, rng):
    return data.y.mean() + 1 * rng.normal()

@volsim.estimator(parameters="mu")
def faulty(data, fates):
    fate = fates.get(str(data.y[0]))
    if fate == "raise": raise ValueError(f"bad at {data.y[0]}")
    if fate == "segfault": ctypes.string_at(0)
    if fate == "exit": os._exit(3)
    if fate == "hang": time.sleep(999)
    if fate == "warn": warnings.warn("doubtful")
    return float("nan") if fate == "nan" else data.y.mean()

@volsim.estimator
def unlucky(data, mark):
    if not os.path.exists(mark):
        open(mark, "w").close()
        os.kill(os.getpid(), 9)
    return 1

@volsim.estimator
def endless(data):
    open("begun", "w").write(str(os.getpid()))
    while True: pass
"""


@pytest.fixture(autouse=True)
def mine(cli):
    (path := Path("mine.py")).write_text(MINE)
    return path


def job(process=(), replicates=30, **estimators):
    methods = {name: {"method": f"mine.py:{name}", **own} for name, own in estimators.items()}
    simulate = {"model": "mine.py:normal", **dict(process)}
    return {"replicates": replicates, "simulate": simulate, "estimators": methods}


def dataset(i, **settings):
    return volsim.simulate("mine.py:normal", replicate=i, **settings).y.to_numpy()


def test_each_fault_fails_its_own_replicate_and_no_other(cli):
    fates = {1: "raise", 2: "segfault", 3: "hang", 4: "exit", 9: "raise", 20: "nan", 29: "warn"}
    faulty = {"fates": {str(dataset(i)[0]): fate for i, fate in fates.items()}, "time_limit": 3}
    results = run(job(faulty=faulty), "out")
    rows = results.query("FROM estimates ORDER BY replicate")
    assert rows.status[rows.status != "ok"].to_dict() == {
        1: "exception: ValueError: bad at #",
        2: "crashed: SIGSEGV",
        3: "timed_out: after 3 s",
        4: "crashed: exit status 3",
        9: "exception: ValueError: bad at #",
        20: "not_finite",
    }
    assert rows.warning.dropna().to_dict() == {29: "UserWarning: doubtful"}
    assert rows.estimate.dropna().tolist() == [
        dataset(i).mean() for i in rows.index[rows.status == "ok"]
    ]
    assert results.notes[0] == (
        "faulty: 2 replicates failed, left out (exception: ValueError: bad at #). "
        "The first is replicate 1."
    )
    assert not [
        child for child in psutil.Process().children() if "supervisor" in str(child.cmdline())
    ]

    status, _, log = cli("replay", "out", "--failed")
    assert status == 0
    assert 'raise ValueError(f"bad at {data.y[0]}")\n' in log
    assert f"ValueError: bad at {dataset(1)[0]}\nIdentical" in log
    crash = subprocess.run(
        [*VOLSIM, "replay", "out", "--replicate=2"], capture_output=True, text=True
    )
    assert crash.returncode == -signal.SIGSEGV
    assert "in faulty" in crash.stderr
    (saved,) = Path("out/replays").glob("*-2.csv")
    assert np.loadtxt(saved, skiprows=1).tolist() == dataset(2).tolist()


def test_a_crash_that_does_not_recur_is_no_failure():
    assert run(job(unlucky={"mark": "mark"}), "out").summary.failed[0] == 0
    assert Path("mark").exists()


def test_a_failed_dataset_fails_every_estimator():
    own = job({"limit": 0.5}, mean={})
    own["estimators"]["ols"] = {"method": "ols"}
    rows = run(own, "out").estimates.drop_duplicates(["estimator", "replicate"])
    mean, ols = (rows[rows.estimator == label] for label in ("mean", "ols"))
    assert set(ols.status) == {"ok", "process_exception: AssertionError: # is too high"}
    assert ols.status.tolist() == mean.status.tolist()
    np.testing.assert_allclose(ols.estimate, mean.estimate, atol=1e-14)


def test_an_edit_supersedes_only_that_functions_results(mine, capsys):
    own = job({"sweep": {"mu": [0, 1]}}, mean={}, jittered={})
    first = run(own, "out")
    kept, old = bits(first, "estimator = 'mean'"), first.summary["mean"].to_numpy()
    mine.write_text(f"# a remark\n{MINE}")
    run(own, "out")
    assert computed("out") == 0
    before = contents(Path("out"))

    mine.write_text(MINE.replace("1 * rng", "2 * rng"))
    with pytest.raises(volsim.InputError, match="seed"):
        run(own | {"seed": 2}, "out")
    assert contents(Path("out")) == before
    second = run(own, "out", progress=True)
    assert "results of jittered, whose code has changed" in capsys.readouterr().err
    assert computed("out") == 60
    assert bits(second, "estimator = 'mean'") == kept
    assert bits(second) == bits(run(own, "fresh"))
    new = second.summary["mean"].to_numpy()  # the same draws, doubled
    np.testing.assert_allclose(new[1::2] - new[::2], 2 * (old[1::2] - old[::2]))

    before = contents(Path("out"))
    assert bits(run(job({"sweep": {"mu": [0, 1]}}, mean={}), "out")) == kept
    assert contents(Path("out")) == before
    mine.write_text(MINE.replace("normal(mu,", "normal(mu + 1,"))
    np.testing.assert_allclose(run(own, "out").summary["mean"], old + 1)


def test_a_new_time_limit_replaces_only_that_labels_results(capsys):
    own = job(mean={}, other={"method": "mine.py:mean", "time_limit": 5})
    run(own, "out")
    own["estimators"]["other"]["time_limit"] = 6
    run(own, "out", progress=True)
    assert "30 replicates to compute, 30 already stored" in capsys.readouterr().err


def test_a_function_has_the_same_bits_from_python_a_file_or_a_package(tmp_path, monkeypatch, cli):
    (info := tmp_path / "mine-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Name: mine\nVersion: 1.0")
    (info / "entry_points.txt").write_text("[volsim.models]\njittered = mine:jittered")
    monkeypatch.syspath_prepend(tmp_path)
    exec(MINE, names := {})
    found = [
        run(job(jittered={"method": method}), tmp_path / f"out{i}")
        for i, method in enumerate(["mine.py:jittered", names["jittered"], "jittered"])
    ]
    assert len(set(map(bits, found))) == 1
    assert all(results.replay(5).identical for results in found)
    with pytest.raises(volsim.InputError, match="from a Python program"):
        volsim.load("out1").replay(5)
    assert "jittered (from mine)" in cli("models")[1]


def test_a_real_series_is_fitted_and_refitted_after_an_edit(mine, cli):
    Path("data.csv").write_text("a,b\n1,2\n2,4\n6,9\n")
    command = ["fit", "data.csv", "--method", "mine.py:mean", "--out", "out", "--workers=0"]
    assert cli(*command)[0] == 0
    assert volsim.load("out").summary.estimate.tolist() == [3, 5]
    mine.write_text(MINE.replace("return data.y.mean()\n", "return data.y.max()\n"))
    assert cli(*command)[0] == 0
    assert (fit := volsim.load("out")).summary.estimate.tolist() == [6, 9]
    assert "a fit of mine.py:mean" in Path(fit.report()).read_text("utf-8")
    assert fit.table().to_numpy().ravel().tolist() == [6, 9]


@pytest.mark.parametrize(
    ("kind", "name"),
    [("study", "estimator"), ("fit", "estimator"), ("fit", "parameter"), ("fit", "status")],
)
def test_a_swept_setting_may_have_the_name_of_a_column(mine, cli, kind, name):
    mine.write_text(f"{MINE}\n@volsim.estimator\ndef echo(data, {name}=0): return {name}")
    document = job(replicates=1, echo={"sweep": {name: [1, 2]}})
    if kind == "fit":
        Path("data.csv").write_text("y\n1\n2\n6\n")
        document = {"data": {"path": "data.csv"}, "estimators": document["estimators"]}
    results, column = run(document, "out"), f"estimator_{name}"
    assert results.summary[column].tolist() == [1, 2]
    rows = results.query(f"SELECT {column}, estimate FROM estimates ORDER BY 1")
    assert rows.to_numpy().tolist() == [[1, 1], [2, 2]]
    assert cli("show", "out", "--where", f"{column}=2")[0] == 0


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGKILL])
def test_a_hanging_function_ends_with_its_run(number):
    Path("job.toml").write_text(
        'simulate.model = "mine.py:normal"\nestimators.a.method = "mine.py:endless"'
    )
    with subprocess.Popen(
        [*VOLSIM, "run", "job.toml", "--workers=0"], stderr=subprocess.DEVNULL
    ) as driver:
        try:
            runner = psutil.Process(
                int(wait_for(lambda: os.path.exists("begun") and Path("begun").read_text()))
            )
        finally:
            driver.send_signal(number)
    wait_for(lambda: not runner.is_running() or runner.status() == psutil.STATUS_ZOMBIE, 30)
    assert volsim.load("results/job").summary.completed[0] == 0


@pytest.mark.parametrize("design", ["judge", "random"])
def test_the_data_have_one_memory_layout_in_a_run_a_replay_and_a_fit(design):
    @volsim.estimator
    def in_c_order(data):
        return float(data.x.flags.c_contiguous and data.y.flags.c_contiguous)

    process = {"model": "ar1_errors", "design": design}
    for replicates in (1, 40):
        job = {
            "replicates": replicates,
            "simulate": process,
            "estimators": {"a": {"method": in_c_order}},
        }
        results = run(job, f"out-{replicates}")
        assert results.summary["mean"][0] == results.replay(0).estimates.estimate[0] == 1
    table = volsim.simulate("ar1_errors")
    assert volsim.fit(table, in_c_order, regressors=["x_2", "x_3"]).summary.estimate[0] == 1
