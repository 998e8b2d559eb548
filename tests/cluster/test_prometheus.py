"""The shipped configuration, with a real Prometheus."""

import json
import math
import shutil
import socket
import subprocess
from pathlib import Path

import pytest
import yaml

import volsim
from tests.cluster.services import HTTP, answers, free_port, running
from tests.helpers import VOLSIM, run, small_job, wait_for
from volsim.engine import metrics
from volsim.engine.dispatch import DURATION_BOUNDS

CLUSTER = Path(__file__).parents[2] / "cluster"
STUDY = "a {study}, it's"
JOB = f"""
name = "{STUDY}"
replicates = 12_000
[simulate]
model = "harvey"
n = 6  # small enough that many replicates fail
[estimators.bayes]
method = "harvey.bayes"
burn_in = 49_000
draws = 1000
"""

needs_prometheus = pytest.mark.skipif(not shutil.which("promtool"), reason="needs Prometheus")


@needs_prometheus
def test_promtool_accepts_the_files_and_the_alerts_fire_when_they_should():
    for command in (
        ["check", "config", CLUSTER / "prometheus.yml"],
        ["test", "rules", Path(__file__).with_name("alerts_test.yml")],
    ):
        done = subprocess.run(["promtool", *command], capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr


@pytest.fixture
def prometheus(tmp_path):
    """Yields the port that it scrapes, and a function that queries it."""
    target, address = free_port(), f"127.0.0.1:{free_port()}"
    text = (
        (CLUSTER / "prometheus.yml").read_text().replace("15s", "1s").replace(":9464", f":{target}")
    )
    (tmp_path / "prometheus.yml").write_text(text)
    shutil.copy(CLUSTER / "alerts.yml", tmp_path)
    command = [
        "prometheus",
        "--config.file=prometheus.yml",
        "--storage.tsdb.path=data",
        f"--web.listen-address={address}",
    ]

    def query(expression):
        answer = HTTP.get(
            f"http://{address}/api/v1/query", params={"query": expression}, timeout=30
        ).json()
        assert answer["status"] == "success", answer
        return [float(series["value"][1]) for series in answer["data"]["result"]]

    with running(command, cwd=tmp_path, stderr=subprocess.DEVNULL):
        wait_for(lambda: answers(f"http://{address}/-/ready") and query("up"))
        yield target, query


@needs_prometheus
def test_a_scraped_run_counts_what_it_stores_and_every_expression_evaluates(prometheus, tmp_path):
    port, query = prometheus
    (tmp_path / "job.toml").write_text(JOB)
    dashboard = json.loads((CLUSTER / "grafana-dashboard.json").read_text())
    panels = [target["expr"] for panel in dashboard["panels"] for target in panel["targets"]]
    unseen = {e.replace("$study", ".*").replace("$__rate_interval", "1m") for e in panels}
    stalled, failing = (
        rule["expr"]
        for rule in yaml.safe_load((CLUSTER / "alerts.yml").read_text())["groups"][0]["rules"]
    )
    unseen |= {failing, stalled.replace("== 0", "> 0")}  # this run is not stalled

    def all_seen():
        unseen.difference_update([e for e in unseen if any(map(math.isfinite, query(e)))])
        return not unseen

    command = [*VOLSIM, "run", "job.toml", "--out=out", "--workers=0", f"--metrics-port={port}"]
    with running(command, cwd=tmp_path, stdout=subprocess.DEVNULL) as process:
        wait_for(lambda: all_seen() or process.poll() is not None)
        assert process.wait(120) == 0
    assert unseen == set()
    assert query(stalled) == []

    def final(name):
        (value,) = query(f'last_over_time(volsim_{name}{{study="{STUDY}"}}[5m])')
        return value

    wait_for(lambda: final("runs_active") == 0, seconds=10)
    rows = volsim.load(tmp_path / "out").query("FROM estimates")
    assert final("rows_written_total") == len(rows)
    assert final("replicates_done_total") == rows.replicate.nunique() == 12_000
    assert final("replicates_failed_total") == rows[rows.status != "ok"].replicate.nunique() > 0
    assert final("mcmc_iterations_total") == 12_000 * 50_000
    assert final("bytes_written_total") == sum(
        p.stat().st_size for p in tmp_path.glob("out/estimates/*")
    )
    timings = json.loads((tmp_path / "out/run.json").read_text())["timings"]
    assert final("shard_duration_seconds_count") == timings["shards"]
    assert final("progress_ratio") == 1


def test_a_port_in_use_does_not_fail_the_run(tmp_path, capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        assert run(
            small_job(), tmp_path, metrics_port=taken.getsockname()[1], progress=True
        ).complete
    assert "Warning: metrics are off" in capsys.readouterr().err


def test_runs_of_one_name_add_up_and_old_names_are_forgotten(monkeypatch):
    monkeypatch.setattr(metrics, "_MAX_STUDIES", 2)
    board, ones = metrics.Board(), dict.fromkeys([*metrics._COUNTERS, *metrics._GAUGES], 1)
    for name, study, active in [
        ("0", "old", True),
        ("1", "a", False),
        ("2", "a", True),
        ("2", "a", True),
        ("3", "b", True),
    ]:
        board.post(name, metrics.Reading(study, active, 0.5, ones, [1] * len(DURATION_BOUNDS), 1))
    found = {
        (s.name, s.labels["study"]): s.value for family in board.collect() for s in family.samples
    }
    assert {study for _, study in found} == {"a", "b"}
    assert (found["volsim_replicates_done_total", "a"], found["volsim_actors", "a"]) == (2, 1)
