"""A folder is a replication package, and other people's files are left alone."""

import os
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow.parquet as pq
import pytest

import volsim
from tests.helpers import VOLSIM, bits, computed, contents, run, small_job
from volsim import InputError
from volsim.results.jobs import load_job
from volsim.spec.source import bundled_jobs
from volsim.store.backends.local import LocalFolder
from volsim.store.package import Package

MINE = """import volsim
from helper import SCALE
@volsim.estimator
def mean(data): return SCALE * data.y.mean()
"""


def write(name, text):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_text(text, "utf-8")


@pytest.fixture
def project(cli, tmp_path):
    """Two files of one name, each with a neighbour, and a design. One path is absolute."""
    for home, scale in [("project", 1), ("project/more", 2)]:
        write(f"{home}/mine.py", MINE)
        write(f"{home}/helper.py", f"SCALE = {scale}")
    write("project/x.csv", "\n".join(f"1,{i},{i * i % 7}" for i in range(20)))
    write(
        "project/study.toml",
        f"""replicates = 20
        simulate = {{ model = "ar1_errors", design = "x.csv" }}
        estimators.one.method = "mine.py:mean"
        estimators.two.method = '{tmp_path}/project/more/mine.py:mean'
        estimators.ols.method = "ols"
        """,
    )
    return run(tmp_path / "project/study.toml", "out")


def assert_no_paths(folder, *paths):
    for file in (x for x in Path(folder).rglob("*") if x.is_file()):
        is_table = file.suffix == ".parquet"
        text = str(pq.read_table(file).to_pydict()) if is_table else str(file.read_bytes())
        assert not [path for path in paths if str(path) in text], file


def test_a_study_runs_again_from_its_folder_alone(project, tmp_path):
    project.report()
    assert_no_paths("out", tmp_path)
    expected = project.summary
    shutil.rmtree("project")
    again = run(Path("out").rename("sent") / "job.toml", "again")
    assert again.summary.equals(expected)
    assert Path("sent/code/helper.py").read_text() == "SCALE = 1"
    for name in ("job.toml", "code/mine.py", "code-2/helper.py", "data/x.csv"):
        assert Path("again", name).read_bytes() == Path("sent", name).read_bytes()


@pytest.mark.parametrize("name", bundled_jobs())
def test_each_bundled_job_is_the_same_from_its_package(name, tmp_path):
    Package(job := load_job(name), LocalFolder(str(tmp_path))).write()
    again = load_job(tmp_path / "job.toml")
    assert [x.id for x in again.cells()] == [x.id for x in job.cells()]


def data_of_each_kind():
    y = np.column_stack([volsim.simulate("garch", n=60, seed=i).y for i in (1, 2)])
    days = pd.bdate_range("2020-01-01", periods=60)
    table = pd.DataFrame(y, days, ["a", "b"])
    yield y
    yield pd.Series(y[:, 0], days.rename("when").tz_localize("Asia/Tokyo"))
    yield pd.Series(y[:, 0], pd.period_range("2001-01", periods=60, freq="M"))
    yield table.set_axis(pd.MultiIndex.from_product([["Close"], ["a", "b"]]), axis=1)
    yield table.stack().rename("value")
    yield pl.from_pandas(table.reset_index().astype({"index": str}))


@pytest.mark.parametrize("data", list(data_of_each_kind()))
def test_a_fit_of_data_from_python_runs_again_from_its_folder(data, tmp_path):
    first = volsim.fit(data, "ols", out=tmp_path / "out")
    again = run(tmp_path / "out/job.toml", tmp_path / "again")
    assert (again.summary.equals(first.summary), again.residuals.equals(first.residuals)) == (
        True,
    ) * 2
    assert (
        volsim.load(tmp_path / "out").replay(0, where={"series": first.summary.series[0]}).identical
    )


def test_a_fit_of_a_file_and_its_bootstrap_and_update_hold_no_path(cli, tmp_path):
    table = pd.DataFrame({x: volsim.simulate("garch", n=260, seed=i).y for i, x in enumerate("ab")})
    table.assign(flat=1)[:250].to_csv("y.csv", index=False)
    table[250:].to_csv("new.csv", index=False)
    cli("fit", tmp_path / "y.csv", "--method=garch.mle", "--out=fit")
    cli("fit", "simulated-prices.csv", "--method=ols", "--out=bundled")
    cli("update", tmp_path / "fit", tmp_path / "new.csv", "--out=update")
    cli("bootstrap", tmp_path / "fit", "--where=series=b", "--replicates=8", "--out=from-command")
    volsim.fit(table.b[:250], "garch.mle").bootstrap(8, out="from-python")
    for out in ("fit", "bundled", "update", "from-command", "from-python"):
        assert_no_paths(out, tmp_path, Path(volsim.__file__).parents[1])
    Path("y.csv").unlink()
    assert run("fit/job.toml", "fit-again").volatility.equals(volsim.load("fit").volatility)
    shutil.rmtree("fit")
    for out in ("from-command", "from-python"):
        assert bits(run(f"{out}/job.toml", f"{out}-again")) == bits(volsim.load(out))
        assert volsim.load(out).replay(3).identical


def test_the_package_is_repaired_and_an_edit_of_it_is_never_lost(project):
    before = contents(Path("out"))
    write("out/code/helper.py", "SCALE = 3")
    Path("out/data/x.csv").unlink()
    run("project/study.toml", "out")
    (kept,) = Path("out/code").glob("helper.py.*")
    assert (kept.read_text(), computed("out")) == ("SCALE = 3", 0)
    assert (
        contents(Path("out")).items()
        >= {k: x for k, x in before.items() if k != "run.json"}.items()
    )
    write("out/code/helper.py", "SCALE = 4")
    assert run("out/job.toml", "out").summary["mean"][0] == 4 * project.summary["mean"][0]
    assert Path("out/code/helper.py").read_text() == "SCALE = 4"


def test_a_run_into_the_users_own_folder_replaces_and_deletes_nothing(project, cli):
    theirs = ["job.toml", "code/mine.py", "data", "forecasts/2024010120241231.parquet"]
    theirs += ["estimates/part-0123456789abcdef.parquet", "reports/2024010120241231.json"]
    for name in theirs:
        write(f"theirs/{name}", "mine")
    fit = ["fit", "project/x.csv", "--method=ols", "--column=3", "--out=theirs"]
    assert "job.toml is your own" in cli("run", "project/study.toml", "--out=theirs")[2]
    for command in ([*fit, "--overwrite"], fit, ["prune", "theirs", "--yes"]):
        assert cli(*command)[0] == 0
        assert volsim.load("theirs").complete
        assert [Path("theirs", name).read_text() for name in theirs] == ["mine"] * len(theirs)


def test_an_output_replaces_only_an_earlier_one_unless_it_is_told_to(cli):
    volsim.fit(volsim.simulate("garch", n=200).y, "garch.mle", out="fit")
    simulate = ["simulate", "fit", "--paths=5"]
    for name, command in {
        "prices.csv": [*simulate, "--out=prices.csv"],
        "fit/scenarios.parquet": simulate,
        "y.csv": ["replay", "fit", "--replicate=0", "--out=y.csv"],
        "fit/report.html": ["report", "fit"],
    }.items():
        write(name, "date,close\n")
        status, _, log = cli(*command)
        assert (status, "--overwrite" in log, Path(name).read_text()) == (2, True, "date,close\n")
        assert [cli(*command, *flag)[0] for flag in (["--overwrite"], [])] == [0, 0]
    for form in ("png", "pdf"):
        assert [cli("report", "fit", f"--figures={form}")[0] for _ in range(2)] == [0, 0]
    (figure := next(Path("fit/figures").glob("*.png"))).write_text("mine")
    assert (cli("report", "fit", "--figures=png")[0], figure.read_text()) == (2, "mine")


def test_replay_runs_only_the_files_of_its_cell_and_says_which(project, cli):
    write("project/more/helper.py", "raise SystemExit('ran')")
    for label in ("ols", "one"):
        assert cli("replay", "out", "--replicate=1", f"--estimator={label}")[0] == 0


def test_replay_runs_a_file_inside_the_folder_only_if_it_is_trusted(
    project, cli, caplog, monkeypatch
):
    assert volsim.load("out").replay(1, where={"estimator": "one"}).identical
    assert f"Running {os.path.abspath('project/helper.py')}" in caplog.text
    shutil.rmtree("project")
    write("out/code/helper.py", "open('ran', 'w'); SCALE = 1")
    assert cli("replay", "out", "--replicate=1", "--estimator=ols")[0] == 0
    status, _, log = cli("replay", "out", "--replicate=1", "--estimator=one")
    assert (status, "code/mine.py" in log, "--trust" in log) == (2, True, True)
    with monkeypatch.context() as inside:
        inside.chdir("out/code")
        with pytest.raises(InputError, match="trust=True"):
            volsim.load("..").replay(1, where={"estimator": "one"})
    assert not list(Path().rglob("ran"))
    assert "Identical" in cli("replay", "out", "--replicate=1", "--estimator=one", "--trust")[2]
    assert Path("ran").exists()


def test_replay_leaves_out_the_other_functions_of_a_sweep(cli):
    write("own.py", "import volsim\n@volsim.variance\ndef f(h, u, a=0.1): return 1 + a * u * u")
    methods = {"a": {"method": "garch.mle", "sweep": {"variance": ["garch", "own.py:f"]}}}
    run(small_job(replicates=2, simulate={"model": "garch"}, estimators=methods), "out")
    assert volsim.load("out").replay(1, where={"variance": "own.py:f"}).identical
    write("own.py", "raise SystemExit")
    assert volsim.load("out").replay(1, where={"variance": "garch"}).identical


def test_replays_csv_holds_no_formula(cli):
    frame = "pd.DataFrame({'=1+1': [-1.5, 2], 'b': ['@x', 'y']}, pd.Index(['+a', 'b'], name='=i'))"
    write(
        "own.py",
        f"import volsim, pandas as pd\n@volsim.process\ndef p(rng): return {frame}\n"
        "@volsim.estimator\ndef e(data): return 1",
    )
    run(
        {
            "replicates": 1,
            "simulate": {"model": "own.py:p"},
            "estimators": {"e": {"method": "own.py:e"}},
        },
        "out",
    )
    cli("replay", "out", "--replicate=0", "--out=data.csv")
    assert Path("data.csv").read_text() == "'=i,'=1+1,b\n'+a,-1.5,'@x\nb,2.0,y\n"


def test_accents_work_under_an_ascii_locale(cli):
    write("données.csv", "y\n1\n2\n6\n4\n")
    write("modèle.py", "import volsim\n@volsim.estimator\ndef f(data): return data.y.max()")
    write(
        "job.toml",
        'name = "étude"\ndata.path = "données.csv"\nestimators."é".method = "modèle.py:f"',
    )
    env = os.environ | {"LC_ALL": "C", "PYTHONCOERCECLOCALE": "0", "PYTHONUTF8": "0"}
    for command in (
        ["run", "job.toml", "--workers=0"],
        ["query", "results/étude", "FROM estimates"],
        ["replay", "results/étude", "--replicate=0"],
        ["report", "results/étude"],
        ["run", "results/étude/job.toml", "--out=à", "--workers=0"],
    ):
        done = subprocess.run([*VOLSIM, *command], env=env, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
    assert volsim.load("à").summary.estimate.tolist() == [6]


def test_a_copy_that_has_changed_is_named_by_a_run_and_by_a_replay(project, cli, caplog):
    write("out/code/helper.py", "SCALE = 3")
    for command in (
        "run out/job.toml --out other",
        "replay out --replicate 0 --where estimator=ols",
    ):
        caplog.clear()
        assert "helper.py has been edited or damaged" in cli(*command.split())[2] + caplog.text


def test_the_data_of_superseded_results_are_kept_until_they_are_pruned(cli):
    y = np.random.default_rng(1).normal(size=300)
    volsim.fit(y, "ols", out="out")
    first = Path("out/data/data.parquet").read_bytes()
    volsim.fit(y[:200], "ols", out="out", refresh=True)
    assert [path.read_bytes() for path in Path("out/data").glob("data.parquet.*")] == [first]
    assert cli("prune", "out", "--yes")[0] == 0
    assert [path.name for path in Path("out/data").iterdir()] == ["data.parquet"]


def test_a_users_file_with_the_name_of_the_list_of_unused_cells_is_not_replaced(cli):
    write("out/other_cells.parquet", "mine")
    with pytest.raises(InputError, match="Use another folder"):
        run(small_job(), "out")
    assert Path("out/other_cells.parquet").read_text() == "mine"
