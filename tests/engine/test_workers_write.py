"""Workers that can reach the store write parts and summarise, and the driver only commits."""

import json
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from tests.helpers import bits, fit_job, run, same_fit, small_job
from volsim.engine import dispatch, scheduler
from volsim.engine.dispatch import Tally
from volsim.engine.pool import Lost, Returned
from volsim.engine.worker import WorkerStore
from volsim.store import parts, summary
from volsim.store.backends.local import LocalFolder, open_folder


def timings(out):
    return json.loads((out / "run.json").read_text())["timings"]


@pytest.fixture
def small_files(monkeypatch):
    monkeypatch.setattr(dispatch, "MAX_ROWS", 100)
    monkeypatch.setattr(dispatch, "rows_for_a_file", lambda *_: 0)
    monkeypatch.setattr(summary, "_ROWS_IN_MEMORY", 120)


def test_no_row_of_a_study_passes_through_the_driver(tmp_path, request, monkeypatch):
    expected = run(small_job(), tmp_path / "alone")
    request.getfixturevalue("small_files")
    with monkeypatch.context() as patch:
        patch.setattr(LocalFolder, "stage", None)
        patch.setattr("volsim.store.ledger.PartReader.values", None)
        results = run(small_job(), tmp_path / "out", workers=2)
    counts = timings(tmp_path / "out")
    assert (counts["staged"], counts["summary_tasks"] > 0) == (counts["shards"], True)
    pd.testing.assert_frame_equal(results.summary, expected.summary, check_exact=True)
    assert (bits(results), results.notes) == (bits(expected), expected.notes)
    assert not list(tmp_path.glob("out/.volsim-*"))


def test_workers_pool_the_chains_of_a_fit(tmp_path, request, monkeypatch):
    expected = run(job := fit_job(tmp_path), tmp_path / "alone")
    request.getfixturevalue("small_files")
    with monkeypatch.context() as patch:
        patch.setattr(LocalFolder, "stage", None)
        results = run(job, tmp_path / "out", workers=1)
    assert list(tmp_path.glob("out/chains/*"))
    assert same_fit(results, expected)


def test_a_worker_with_another_folder_of_the_same_name_sends_its_rows(tmp_path, monkeypatch):
    with (folder := open_folder(tmp_path / "driver")).locked():
        (tmp_path / "elsewhere").mkdir()
        invitation = folder.invitation()
        right, wrong = (
            WorkerStore(invitation),
            WorkerStore(invitation._replace(location=tmp_path / "elsewhere")),
        )
        part = parts.Encoded(np.zeros(4, np.uint8), None)
        for store in (right, wrong):
            store.reach()
        assert wrong.staged(part) is part
        assert isinstance(right.staged(part), parts.StagedPart)
        monkeypatch.setattr("os.fsync", lambda _: tmp_path.read_bytes())
        assert (right.staged(part) is part, right.folder) == (True, None)
    assert [path.name for path in tmp_path.glob("*/*")] == [".volsim.lock"]


class Unreliable:
    """Of its workers, one dies, one freezes, one fails its task and one is sound."""

    def __init__(self):
        self.clock, self.events = 0.0, []

    def now(self):
        return self.clock

    def send(self, worker, task):
        events = {"dies": Lost(worker, ""), "fails": Returned(worker, None)}
        self.events += [] if worker == "freezes" else [events.get(worker, Returned(worker, 1))]

    def next_event(self, timeout):
        self.clock += timeout
        return self.events.pop(0) if self.events else None


@pytest.mark.parametrize(
    ("workers", "done"), [(["dies", "freezes", "fails", "sound"], 9), (["freezes"], 0)]
)
def test_summary_tasks_end_whatever_becomes_of_the_workers(workers, done):
    taken, lots = [], [SimpleNamespace(seconds=i) for i in range(10)]
    take = lambda lot, _: taken.append(lot.seconds)  # noqa: E731
    scheduler.run_summary_tasks(Unreliable(), workers, lots, take, Tally(), lambda: None)
    assert len(taken) == len(set(taken)) == done
