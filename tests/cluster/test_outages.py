"""The store fails for a while, and the run waits for it."""

import signal
import subprocess
import threading
import time

import pytest

import volsim
from tests.cluster.services import free_port, running, scrape
from tests.cluster.stores import s3_server
from tests.helpers import VOLSIM, bits, run, small_job, wait_for
from tests.unhurried import undisturbed_run
from volsim import InputError, RunError
from volsim.engine import dispatch
from volsim.engine.dispatch import Tally
from volsim.store import writer
from volsim.store.backends.local import open_folder

PIPES = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}


def is_a_part(request):
    return "estimates/part" in request.path and request.command != "GET"


def command(folder, out, *options):
    return [*VOLSIM, "run", folder / "job.toml", "--workers=0", "--out", out, *options]


def test_a_spell_of_503_is_announced_counted_and_ridden_out(proxy, tmp_path):
    expected, out, port = undisturbed_run(tmp_path), "s3://results/spell", free_port()
    with running(command(tmp_path, out, f"--metrics-port={port}"), **PIPES) as process:
        wait_for(lambda: scrape(port, "job").get("replicates_done_total"))
        proxy.rule = lambda _: 503
        assert any(f"Waiting for {out} (503" in line for line in process.stderr)
        wait_for(lambda: scrape(port, "job")["store_waiting"] == 1)
        time.sleep(5)
        assert scrape(port, "job")["store_retries_total"] > 5
        proxy.behave()
        wait_for(lambda: not scrape(port, "job") and process.poll() is not None)
        assert f"{out} answers again" in process.communicate(timeout=240)[1]
    assert process.returncode == 0
    assert bits(volsim.load(out)) == bits(expected)


def test_while_it_waits_the_run_takes_on_no_more_work(proxy, monkeypatch):
    monkeypatch.setattr(dispatch, "MAX_ROWS", 1000)
    monkeypatch.setattr(writer, "_PART_ROWS", 1000)
    monkeypatch.setattr(writer, "_ROWS_BEING_WRITTEN", 4000)
    taken, count, failures, at_the_end = [], Tally.count, [], []
    monkeypatch.setattr(Tally, "count", lambda *x: taken.append(x[1].rows) or count(*x))

    def fail_for_a_while(request):
        if is_a_part(request) and not at_the_end:
            failures.append(time.monotonic())
            if failures[-1] > failures[0] + 3:
                at_the_end.append(sum(taken))
            return 503

    proxy.rule = fail_for_a_while
    job = small_job(replicates=5000, estimators={"mle": {"method": "ar1_errors.mle"}})
    assert run(job, "s3://results/bounded").complete
    assert at_the_end[0] < 10_000 < sum(taken) / 10


def test_a_store_that_stays_away_ends_the_run_with_its_error(proxy, monkeypatch):
    monkeypatch.setenv("VOLSIM_STORE_PATIENCE", "1.5")
    is_down = threading.Event()
    proxy.rule = lambda x: (is_a_part(x) and is_down.set()) or (503 if is_down.is_set() else None)
    with pytest.raises(RunError, match=r"results/gone cannot be written: 503 .*resumes it"):
        run(small_job(), "s3://results/gone")


def test_a_signal_ends_the_waiting(proxy, tmp_path):
    undisturbed_run(tmp_path)
    with running(command(tmp_path, "s3://results/stopped"), **PIPES) as process:
        assert any("to compute" in line for line in process.stderr)
        proxy.rule = lambda _: 503
        assert any("Waiting for" in line for line in process.stderr)
        process.send_signal(signal.SIGTERM)
        assert process.wait(120) == 1


def test_an_address_that_never_answers_is_not_waited_for(s3, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL_S3", f"http://127.0.0.1:{free_port()}")
    monkeypatch.setattr("volsim.store.backends.bucket.BRIEF", 0.2)
    monkeypatch.setenv("VOLSIM_STORE_PATIENCE", "100000")
    with pytest.raises(InputError, match="no connection to its server"):
        run(small_job(), "s3://results/x")


@pytest.mark.slow
def test_a_restart_of_minio_is_ridden_out(tmp_path, monkeypatch):
    expected, out = undisturbed_run(tmp_path), "s3://results/restarted"
    with s3_server("minio") as server:
        for name, value in server.environment.items():
            monkeypatch.setenv(name, value)
        with running(command(tmp_path, out), **PIPES) as process:
            wait_for(lambda: open_folder(out).names("estimates"))
            server.kill()
            time.sleep(20)
            server.start()
            log = process.communicate(timeout=240)[1]
        assert (process.returncode, "no connection" in log, "answers again" in log) == (
            0,
            True,
            True,
        )
        assert bits(volsim.load(out)) == bits(expected)
