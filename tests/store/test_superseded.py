"""Only --overwrite and `volsim prune` delete results."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import volsim
from tests.helpers import bits, computed, contents, run, small_job
from volsim.models.ar1_errors.estimators import Ar1Mle

MINE = "import volsim\n@volsim.estimator\ndef mean(data): return data.y.mean()\n"
JOB = """replicates = 40
simulate = { model = "ar1_errors", sweep.rho = [0, 0.5] }
estimators = { mine.method = "mine.py:mean", ols.method = "ols" }
"""


@pytest.fixture
def study(cli):
    Path("mine.py").write_text(MINE)
    Path("job.toml").write_text(JOB)
    assert cli("run", "job.toml", "--out=out")[0] == 0
    return bits(volsim.load("out"))


def correct_the_mle(monkeypatch, before=Ar1Mle.estimate):
    def corrected(*arguments):
        found = before(*arguments)
        found.table[...] *= 2
        return found

    monkeypatch.setattr(Ar1Mle, "revision", 99)
    monkeypatch.setattr(Ar1Mle, "estimate", corrected)


def test_a_typo_fails_the_command_and_undoing_it_costs_nothing(study, cli):
    Path("mine.py").write_text(MINE.replace("y.mean", "y.maen"))
    for _ in range(2):
        status, _, log = cli("run", "job.toml", "--out=out")
        assert (status, log.splitlines()[-1]) == (1, "mine failed on every replicate.")
    Path("mine.py").write_text(MINE)
    assert cli("run", "job.toml", "--out=out")[0] == 0
    assert (computed("out"), bits(volsim.load("out"))) == (0, study)


def test_an_estimator_that_fails_on_every_series_fails_a_fit(cli):
    Path("mine.py").write_text(MINE.replace("y.mean", "y.maen"))
    Path("data.csv").write_text("a,b\n1,2\n2,4\n6,9\n5,3\n")
    Path("job.toml").write_text('data.path = "data.csv"\n' + JOB.splitlines()[-1])
    status, _, log = cli("run", "job.toml")
    assert (status, log.splitlines()[-1]) == (1, "mine failed on every series.")


def test_refresh_deletes_nothing(study, cli):
    Path("other.toml").write_text("seed = 2\n" + JOB.replace('mine.method = "mine.py:mean", ', ""))
    status, _, log = cli("run", "other.toml", "--out=out")
    assert (status, "--refresh to run this job here and keep those results" in log) == (2, True)
    assert cli("run", "other.toml", "--out=out", "--refresh")[0] == 0
    assert bits(volsim.load("out")) == bits(run("other.toml", "fresh"))
    assert (bits(run("job.toml", "out")), computed("out")) == (study, 0)


def test_a_corrected_method_is_computed_again_and_the_old_cells_stay(tmp_path, monkeypatch, caplog):
    old = bits(run(small_job(), out := tmp_path / "out"))
    with monkeypatch.context() as later:
        correct_the_mle(later)
        assert bits(run(small_job(), out)) == bits(run(small_job(), tmp_path / "fresh")) != old
        assert computed(out) == 4 * 50
        assert "Computing 4 cells of ar1_errors.mle again" in caplog.text
    assert (bits(run(small_job(), out)), computed(out)) == (old, 0)


def test_a_corrected_fit_stays_in_its_usual_folder(cli, monkeypatch):
    volsim.simulate("ar1_errors").y.to_csv("y.csv", index=False)
    cli("fit", "y.csv", "--method=ar1_errors.mle")
    before = volsim.load(out := next(Path("results").iterdir())).summary
    correct_the_mle(monkeypatch)
    assert "The earlier results are kept" in cli("fit", "y.csv", "--method=ar1_errors.mle")[2]
    np.testing.assert_array_equal(volsim.load(out).summary.estimate, 2 * before.estimate)
    assert pd.read_parquet(out / "estimates").cell.nunique() == 2


def test_prune_lists_what_the_job_does_not_use_and_deletes_it_when_told(study, cli):
    assert cli("prune", "out")[1] == "The folder's job uses all that is stored.\n"
    Path("other.py").write_text(MINE.replace("y.mean", "y.max"))
    Path("job.toml").write_text(JOB.replace("mine.py", "other.py"))
    changes = "--set=replicates=30", "--set=simulate.sweep.rho=[0]"
    cli("run", "job.toml", "--out=out", *changes)
    Path("out/estimates/notes.txt").write_text("mine")
    before, results = contents(Path("out")), volsim.load("out")
    expected, summary = bits(results), results.summary
    assert [" ".join(line.split()) for line in cli("prune", "out")[1].splitlines()[-6:]] == [
        "mine mine.py:mean from other code 1 40",
        "mine mine.py:mean not in the job 1 40",
        "ols ols beyond the job's replicates 1 10",
        "ols ols not in the job 1 40",
        "code/mine.py is the copy of a file that the job does not read.",
        "To delete these, add --yes.",
    ]
    assert contents(Path("out")) == before
    assert cli("prune", "out", "--yes")[0] == 0
    pruned = volsim.load("out")
    assert (pruned.complete, bits(pruned), pruned.summary.equals(summary)) == (True, expected, True)
    assert sum(len(pd.read_parquet(x)) for x in Path("out").glob("estimates/part*")) == expected[0]
    assert Path("out/estimates/notes.txt").exists()
    assert [path.name for path in Path("out/code").iterdir()] == ["other.py"]
    assert "already in out" in cli("run", "job.toml", "--out=out", *changes)[2]
    assert cli("prune", "nowhere", "--yes")[0] == 2
    assert not Path("nowhere").exists()


def test_update_and_bootstrap_have_the_flag_that_their_refusals_advise(cli):
    y = volsim.simulate("garch", n=300).y
    volsim.fit(y[:200], "garch.mle", out="fit")
    for stop in (250, 300):
        y[200:stop].to_csv(f"{stop}.csv", index=False)
    for first, second in [
        (["update", "fit", "250.csv"], ["update", "fit", "300.csv"]),
        (
            ["bootstrap", "fit", "--replicates=4"],
            ["bootstrap", "fit", "--replicates=4", "--seed=2"],
        ),
    ]:
        assert cli(*first, f"--out={first[0]}")[0] == 0
        assert "--refresh" in cli(*second, f"--out={first[0]}")[2]
        assert cli(*second, f"--out={first[0]}", "--refresh")[0] == 0
    assert len(volsim.load("fit").update(y[200:260], out="update", refresh=True).volatility) == 260
