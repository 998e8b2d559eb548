"""One folder goes through random edits, reversions, other jobs, refreshes and damage."""

import functools
import json
import logging
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import volsim
from tests.helpers import flipped, run
from volsim.engine import dispatch, worker
from volsim.store import writer

CODE = "import volsim\n@volsim.estimator\ndef mine(data): return data.y.{}()\n"
METHODS = {"mine": "mine.py:mine", "ols": "ols", "mle": "ar1_errors.mle"}


def some(rng, choices):
    return sorted(rng.choice(choices, rng.integers(1, len(choices) + 1), replace=False).tolist())


def job_of(kind, labels, points, replicates, seed):
    job = {"seed": seed, "estimators": {label: {"method": METHODS[label]} for label in labels}}
    if kind == "fit":
        return job | {"data": {"path": "data.csv", "columns": [f"s{i}" for i in points]}}
    process = {"model": "ar1_errors", "sweep": {"rho": [i / 4 for i in points]}}
    return job | {"replicates": replicates, "simulate": process}


def reads_of(kind):
    reads = [lambda x: x.summary, lambda x: x.estimates]
    reads.append(lambda x: x.query("SELECT estimate FROM estimates ORDER BY ALL"))
    if kind == "fit":
        reads += [lambda x: x.residuals, lambda x: x.query("FROM residuals ORDER BY ALL")]
    return reads


def lost_with(path):
    """The (cell, replicate) pairs that are no longer whole without this file."""
    if path.parent.name == "estimates":
        rows = pq.read_table(path, columns=["cell", "replicate"]).to_pydict()
        return set(zip(*rows.values(), strict=True))
    if (reports := Path("out/reports", f"{path.stem}.json")).exists():
        return {(int(cell, 16), 0) for cell in json.loads(reports.read_text())["cells"]}
    return set()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", ["study", "fit"])
def test_every_read_is_clean_or_a_message_and_nothing_whole_is_computed_twice(
    cli, monkeypatch, caplog, kind, seed
):
    rng, whole, seen = np.random.default_rng(seed), set(), []
    pd.DataFrame(rng.normal(size=(30, 3))).add_prefix("s").to_csv("data.csv", index=False)
    monkeypatch.setattr(dispatch, "MAX_ROWS", 60)
    monkeypatch.setattr(writer, "_PART_ROWS", 100)
    monkeypatch.setattr(writer, "ROWS_IN_A_BUNDLE", 50)
    real = worker.Worker.run
    monkeypatch.setattr(worker.Worker, "run", lambda *given: seen.extend(given[1]) or real(*given))

    @functools.cache
    def clean(job, code):
        results = run(json.loads(job), f"clean-{clean.cache_info().misses}")
        return [read(results) for read in reads_of(kind)]

    choices = {
        "labels": lambda: some(rng, list(METHODS)),
        "points": lambda: some(rng, range(3)),
        "replicates": lambda: int(rng.choice([5, 20, 33])),
        "seed": lambda: int(rng.integers(1, 3)),
    }
    settings = {name: choose() for name, choose in choices.items()}
    for step in range(12):
        Path("mine.py").write_text(CODE.format(code := rng.choice(["mean", "mean", "maen", "max"])))
        before = settings.copy()
        settings |= {name: choose() for name, choose in choices.items() if rng.random() < 0.4}
        job, refresh = job_of(kind, **settings), bool(rng.random() < 0.3)
        expected = clean(json.dumps(job), code)
        seen.clear()
        try:
            results = run(job, "out", refresh=refresh)
        except volsim.InputError as error:
            assert "refresh=True" in str(error)  # noqa: PT017
            assert not refresh
            assert before["seed"] != settings["seed"] or kind == "fit"
            results = run(job, "out", refresh=True)
        done = [(cell.id, i) for cell, replicates in seen for i in replicates]
        assert len(set(done) - whole) == len(done), step
        whole.update(done)
        for read, table in zip(reads_of(kind), expected, strict=True):
            pd.testing.assert_frame_equal(read(results), table, check_exact=True)

        expected = [read(volsim.load("out")) for read in reads_of(kind)]
        files = sorted(x for x in Path("out").rglob("[!.]*") if x.is_file())
        paths = list(rng.choice(files, rng.integers(3), replace=False))
        whole -= set().union(*map(lost_with, paths))
        for path in paths:
            content, way = path.read_bytes(), rng.integers(3)
            path.write_bytes(flipped(content, rng.integers(8 * len(content))))
            if way:
                path.unlink() if way == 1 else path.write_bytes(
                    content[: rng.integers(len(content))]
                )
        for read, table in zip(reads_of(kind), expected, strict=True):
            caplog.clear()
            try:
                with caplog.at_level(logging.WARNING, "volsim"):
                    found = read(opened := volsim.load("out"))
                assert found.equals(table) or (not opened.complete and "has lost" in caplog.text)
            except volsim.InputError as error:
                assert any(x.name in str(error) for x in paths) or "holds no" in str(error)  # noqa: PT017
