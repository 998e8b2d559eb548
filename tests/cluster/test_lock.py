"""The lock on S3: a run that has lost it can change nothing, whichever request was delayed."""

import contextlib
import itertools
import signal
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

import volsim
from tests.cluster.proxy import LOSE_THE_ANSWER, Hold
from tests.cluster.services import running
from tests.helpers import VOLSIM, bits, run, small_job, wait_for
from tests.unhurried import undisturbed_run
from volsim import InputError
from volsim.store.backends import lease
from volsim.store.backends.folder import LOCK
from volsim.store.backends.local import open_folder


@pytest.fixture
def quick(proxy, monkeypatch):
    monkeypatch.setattr(lease, "BEAT_SECONDS", 0.1)


def is_a_beat(request):
    return request.command == "PUT" and request.path.endswith(LOCK)


def test_a_live_lock_refuses_a_second_run_and_a_freed_one_does_not(proxy):
    with open_folder("s3://results/busy").locked(), pytest.raises(InputError, match="in use"):
        run(small_job(), "s3://results/busy")
    assert run(small_job(), "s3://results/busy").complete


def test_of_runs_that_start_together_one_gets_the_lock(proxy):
    everyone, one_at_a_time = threading.Barrier(4), threading.Lock()

    def contend(_):
        with contextlib.ExitStack() as stack:
            try:
                stack.enter_context(open_folder("s3://results/race").locked())
            except InputError:
                return False
            finally:
                everyone.wait(120)
            return True

    def together(request):
        """All have seen that there is no lock. moto itself does not check and write as one step."""
        if is_a_beat(request) and "If-None-Match" in request.headers:
            everyone.wait(120)
            if not one_at_a_time.acquire(blocking=False):
                wait_for(lambda: open_folder("s3://results/race").exists(LOCK))

    proxy.rule = together
    with ThreadPoolExecutor(4) as threads:
        assert sum(threads.map(contend, range(4))) == 1


@pytest.mark.parametrize("held", range(4), ids=["begin", "upload", "announce", "complete"])
def test_a_delayed_request_changes_nothing_after_a_takeover(quick, proxy, held):
    old, new = (open_folder(f"s3://results/late-{held}") for _ in range(2))
    with old.locked(), ThreadPoolExecutor(1) as thread, contextlib.ExitStack() as stack:
        old._lease.stop_renewing()
        count = itertools.count()
        proxy.rule = hold = Hold(lambda _: next(count) == held)
        stack.callback(hold.release.set)
        writing = thread.submit(old.write, "run.json", b"old")
        assert hold.caught.wait(120)
        with new.locked():
            assert new.exists("run.json") == (held == 3)  # it was announced, and so committed
            new.write("run.json", b"new")
            hold.release.set()
            with pytest.raises(lease.LostLock):
                writing.result()
            for change in (lambda: old.write("other", b"old"), lambda: old.delete("run.json")):
                with pytest.raises(OSError, match="taken it over"):
                    change()
            assert (new.read("run.json"), new.exists("other")) == (b"new", False)
            new.write("other", b"new")


def test_a_write_whose_answer_is_lost_counts_once(proxy):
    seen = set()

    def lose_each_first_answer(request):
        if request.command != "GET" and (key := (request.path, request.body)) not in seen:
            seen.add(key)
            return LOSE_THE_ANSWER

    proxy.rule = lose_each_first_answer
    results = run(small_job(), "s3://results/twice")
    assert results.complete
    assert len(results.query("FROM estimates")) == 50 * 72


@pytest.mark.slow
def test_a_frozen_run_whose_heartbeat_arrives_late_does_not_take_the_lock_back(proxy, tmp_path):
    expected, out = undisturbed_run(tmp_path), "s3://results/frozen"
    command = [*VOLSIM, "run", tmp_path / "job.toml", "--workers=0", "--out", out]
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}

    def parts():
        return len(open_folder(out).names("estimates"))

    with running(command, **pipes) as first:
        wait_for(parts)
        proxy.rule = hold = Hold(is_a_beat)
        assert hold.caught.wait(120)
        first.send_signal(signal.SIGSTOP)
        before = parts()
        with running(command, **pipes) as second:
            wait_for(lambda: parts() > before + 1 or second.poll() is not None)
            hold.release.set()
            first.send_signal(signal.SIGCONT)
            assert "another run has taken it over" in first.communicate(timeout=240)[1]
            assert (first.returncode, second.wait(240)) == (1, 0)
    results = volsim.load(out)
    assert (results.complete, results._snapshot.ledger.repeats) == (True, {})
    assert bits(results) == bits(expected)


@pytest.mark.parametrize("verdict", [None, 501], ids=["ignored", "refused"])
def test_without_conditional_writes_no_lock_is_taken_over(quick, proxy, caplog, verdict):
    def unconditional(request):
        if request.command == "PUT" and {"If-Match", "If-None-Match"} & set(request.headers):
            return verdict or 200

    proxy.rule, out = unconditional, f"s3://results/plain-{verdict}"
    assert run(small_job(replicates=5), out).complete
    assert "has no conditional writes" in caplog.text
    with open_folder(out).locked(), pytest.raises(InputError, match=f"surely ended, delete {LOCK}"):
        run(small_job(), out)
    assert run(small_job(), out).complete


@pytest.mark.parametrize("may_delete", [True, False])
def test_the_lock_does_not_fill_a_versioned_bucket(quick, server, proxy, may_delete):
    bucket, beats = f"versioned-{may_delete}".lower(), []
    server.client.create_bucket(Bucket=bucket)
    server.client.put_bucket_versioning(
        Bucket=bucket, VersioningConfiguration={"Status": "Enabled"}
    )

    def rule(request):
        beats.extend([1] * is_a_beat(request))
        return 403 if "versionId" in request.path and not may_delete else None

    proxy.rule = rule
    with (folder := open_folder(f"s3://{bucket}/x")).locked():
        wait_for(lambda: len(beats) > 20 or lease.look(folder._bucket).beat == 30)
    versions = server.client.list_object_versions(Bucket=bucket)
    if may_delete:
        assert ([x["Key"] for x in versions["Versions"]], "DeleteMarkers" in versions) == (
            [f"x/{LOCK}"],
            False,
        )
    else:
        assert len(beats) == 5  # to take it, to find that out, to slow down, to tidy, to free it
