"""Through Ray's real Jobs API."""

import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import volsim
from tests.cluster.services import free_port
from tests.helpers import bits, fit_job, python, run, same_fit, sp500, wait_for
from tests.models.garch import own_equations
from volsim.spec.source import bundled_code

JOB = """
name = "it's a job; $(true)"
replicates = 300
[simulate]
model = "ar1_errors"
design = "../data/x.csv"
n = 9
beta = [1, 2]
sweep.rho = [0, 0.5]
[estimators.mle]
method = "ar1_errors.mle"
[estimators.mine]
method = "mine.py:noisy"
"""
MINE = """
import volsim, helper

@volsim.estimator(parameters="rho")
def noisy(data, rng):
    return helper.first(data.y) + rng.normal()
"""


@pytest.fixture
def job(tmp_path):
    for name, text in {
        "data/x.csv": "\n".join("314159265"),
        "jobs/.env": "SECRET=1",
        "jobs/job.toml": JOB,
        "jobs/mine.py": MINE,
        "jobs/helper.py": "def first(y): return y[0]",
    }.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text)
    return tmp_path / "jobs/job.toml"


def test_a_job_goes_through_two_nodes_into_s3_with_the_bits_of_a_local_run(
    cluster, s3, job, tmp_path
):
    cluster.resize(1, 1)
    out = "s3://results/submitted"
    done = cluster.volsim("submit", "job.toml", "--out", out, "--wait", cwd=job.parent)
    assert done.returncode == 0, done.stderr
    local = run(job, tmp_path / "local")
    assert bits(volsim.load(out)) == bits(local)
    pd.testing.assert_frame_equal(volsim.load(out).summary, local.summary, check_exact=True)
    sql = "FROM estimates ORDER BY rho, estimator, replicate, parameter"
    there, here = (
        cluster.volsim("query", at, sql, "--format=csv").stdout for at in (out, tmp_path / "local")
    )
    assert there == here != ""
    assert volsim.load(out).replay(7, where={"estimator": "mine", "rho": 0}, trust=True).identical

    (name,) = done.stdout.split()
    log, status = cluster.volsim("logs", name).stdout, cluster.volsim("status").stdout
    assert log == done.stderr
    assert log.startswith("it's a job; $(true): 1,200 replicates to compute.\n")
    assert re.search(rf"{name} +succeeded +{out} +Done in", status)
    home = Path(cluster.env["HOME"])
    uploaded = home.glob("ray/*/runtime_resources/working_dir_files/*/**/*")
    names = {path.name for path in uploaded if path.is_file()}
    assert names == {"request.json", "job.toml", "mine.py", "helper.py", "x.csv"}
    logs = [path.read_text(errors="ignore") for path in home.glob("ray/session_latest/logs/job-*")]
    assert not any(cluster.env["RAY_AUTH_TOKEN"] in text for text in [log, status, *logs])

    refused = cluster.volsim("submit", job, "--out", out, "--set", "seed=2")
    assert (refused.returncode, refused.stdout) == (2, "")
    assert refused.stderr.startswith(f"{out} holds results with seed = 1")


def test_a_job_whose_estimator_always_fails_has_failed(cluster, s3, job):
    job.with_name("helper.py").write_text("def first(y): return misspelt[0]")
    cluster.resize(1, 1)
    done = cluster.volsim("submit", job, "--out", "s3://results/typo", "--wait")
    assert (done.returncode, "mine failed on every replicate" in done.stderr) == (1, True)
    assert " failed " in cluster.volsim("status", done.stdout.strip()).stdout


def test_a_fit_travels_with_its_data(cluster, s3, tmp_path):
    fit_job(tmp_path)
    (job := tmp_path / "fit.toml").write_text(
        'data = { path = "prices.csv", transform = "log_returns" }\n'
        'estimators.sv = { method = "sv.bayes", chains = 20, draws = 40 }'
    )
    cluster.resize(1, 1)
    done = cluster.volsim("submit", job, "--out", "s3://results/fit", "--wait")
    assert done.returncode == 0, done.stderr
    there, here = volsim.load("s3://results/fit"), run(job, tmp_path / "local")
    assert same_fit(there, here)
    assert there.query("SELECT count(*) AS n FROM draws").n[0] == len(here.draws)


def test_a_stored_fit_travels_with_a_study_of_it(cluster, s3, tmp_path):
    volsim.fit(sp500()[:700], "garch.mle", out=tmp_path / "spx")
    (job := tmp_path / "year.toml").write_text(
        'simulate = { fit = "spx", n = 250, shocks = "residuals" }\n'
        'estimators.risk.method = "path_statistics"'
    )
    cluster.resize(1, 1)
    done = cluster.volsim("submit", job, "--out", "s3://results/year", "--wait")
    assert done.returncode == 0, done.stderr
    assert bits(volsim.load("s3://results/year")) == bits(run(job, tmp_path / "local"))


def test_a_users_equations_travel_with_their_job(cluster, s3, tmp_path):
    shutil.copy(own_equations.__file__, tmp_path / "mine.py")
    shutil.copy(bundled_code()["example_models.py"], tmp_path / "written.py")
    (job := tmp_path / "ngarch.toml").write_text(
        "replicates = 64\n"
        'simulate = { model = "garch", n = 300, variance = "mine.py:ngarch", theta = 0.3 }\n'
        'estimators.a = { method = "garch.mle", variance = "mine.py:ngarch" }\n'
        'estimators.b = { method = "written.py:beta_t_egarch.mle" }'
    )
    cluster.resize(1, 1)
    done = cluster.volsim("submit", job, "--out", "s3://results/ngarch", "--wait")
    assert done.returncode == 0, done.stderr
    assert bits(volsim.load("s3://results/ngarch")) == bits(run(job, tmp_path / "local"))


def test_cancel_keeps_finished_work_and_frees_the_cluster(cluster, s3):
    cluster.resize(1, 1)
    out = "s3://results/cancelled"
    name = cluster.volsim("submit", "tuning-constant", "--out", out).stdout.strip()
    wait_for(
        lambda: re.search(
            r"running .* \d+%: [\d,]+ of 800,000", cluster.volsim("status", name).stdout
        )
    )
    wait_for(lambda: volsim.load(out).summary.completed.any())
    assert "Incomplete" in cluster.volsim("show", out).stderr
    assert cluster.volsim("cancel", name).stderr == f"{name} has stopped.\n"
    assert "stopped by SIGTERM" in cluster.volsim("logs", name, "--follow").stdout
    counted, stored = cluster.metrics("tuning-constant"), volsim.load(out).query("FROM estimates")
    assert counted["replicates_done_total"] * 6 == counted["rows_written_total"] == len(stored)
    assert (counted["runs_active"], counted["actors"]) == (0, 0)
    wait_for(lambda: not cluster.actors())


def test_another_version_on_the_cluster_is_refused(cluster, job):
    older = "import volsim._version as v; v.__version__ = '0.0.9'; import volsim.__main__"
    arguments = ["submit", job, "--address", cluster.url, "--out", "s3://results/older"]
    done = subprocess.run(
        [sys.executable, "-c", older, *arguments], env=cluster.env, capture_output=True, text=True
    )
    assert done.returncode == 2
    assert (
        f"the cluster has volsim {volsim.__version__}, and the job was checked by volsim 0.0.9"
        in done.stderr
    )


@pytest.mark.parametrize(
    ("options", "env", "message"),
    [
        (["--out", "results/here"], {}, "would vanish with the job"),
        (["--out", "{home}/ray/session_latest/results"], {}, "would vanish with it"),
        (["--out", "s3://no-such-bucket/x"], {}, "cannot be written"),
        (["--set", "simulate.rho=2", "--address", "{closed}"], {}, "rho must be less than 1"),
        (["--address", "{closed}"], {"RAY_ADDRESS": "{url}"}, "no Ray cluster answers at"),
        (["--address", "{s3}"], {}, "did not answer as Ray's Jobs API does"),
        ([], {"RAY_AUTH_TOKEN": "not-the-token"}, "needs its token"),
    ],
)
def test_each_mistake_gets_one_message(cluster, job, options, env, message):
    places = {
        "closed": f"127.0.0.1:{free_port()}",
        "url": cluster.url,
        "home": cluster.env["HOME"],
        "s3": cluster.env["AWS_ENDPOINT_URL_S3"],
    }
    env = {name: value.format(**places) for name, value in env.items()}
    options = [option.format(**places) for option in options]
    done = cluster.volsim("submit", job, "--out", "s3://results/x", *options, **env)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1), done.stderr
    assert message in done.stderr
    assert "not-the-token" not in done.stderr


def test_an_unknown_id_is_refused(cluster):
    done = cluster.volsim("cancel", "../../nothing")
    assert done.returncode == 2
    assert "has no volsim job" in done.stderr


def test_a_program_that_has_joined_a_cluster_runs_on_it(cluster, job, tmp_path):
    cluster.resize(1, 1)
    code = """
import sys, ray, volsim
ray.init(sys.argv[1])
print(volsim.run(*sys.argv[2:], workers=400).complete, ray.is_initialized())
"""
    assert python(code, cluster.address, job, tmp_path / "out", env=cluster.env).endswith(
        "True True\n"
    )


def test_run_attaches_directly_or_says_why_not(cluster, job, tmp_path):
    cluster.resize(1, 1)

    def attach(address, **env):
        return cluster.volsim("run", job, "--address", address, "--out", tmp_path / "out", **env)

    for done, message in [
        (attach(cluster.url), "use volsim submit"),
        (attach(f"127.0.0.1:{free_port()}"), "no Ray cluster answers"),
        (attach(cluster.address, RAY_AUTH_TOKEN="not-the-token"), "refused the token"),
    ]:
        assert (done.returncode, done.stderr.count("\n")) == (2, 1), done.stderr
        assert message in done.stderr
    assert not (tmp_path / "out/run.json").exists()
    assert attach(cluster.address).returncode == 0
    assert json.loads((tmp_path / "out/run.json").read_text())["timings"]["replicates"] == 1200
