"""Users' datasets of any shape."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import volsim
from tests.helpers import point, run

SOURCE = """
import numpy as np, pandas as pd, volsim

@volsim.process
def panel(rng, units=4, periods=30, form="matrix"):
    y = rng.normal(size=(periods, units))
    y[0, 0] = np.nan if form == "holes" else y[0, 0]
    return {
        "table": pd.DataFrame(y).add_prefix("u").assign(kind="a"),
        "numbers": pd.DataFrame(y, pd.date_range("2020", periods=periods)),
        "dict": {"y": y, "ids": np.arange(units)},
        "mixed": {"y": y, "name": "a"},
        "cube": y[..., None] * np.ones(2),
        "vector": y[:, 0],
        "ragged": y[: rng.integers(periods - 1, periods + 1)],
    }.get(form, y)

@volsim.process
def with_n(rng, n=40):
    return rng.normal(size=(n, 2))

@volsim.estimator(parameters=["rows", "columns", "last"])
def size(data):
    y = data["y"] if isinstance(data, dict) else data
    found = *np.shape(y)[:2], 1
    return found[0], found[1], float(np.ravel(np.asarray(y)[-1])[0])

@volsim.estimator(parameters=["columns", "series"])
def usual(data):
    y, x = data.y, data.x
    assert (y.ndim, x[0, 0]) == (1, 1) and (data.series == np.c_[y, x[:, 1:]]).all()
    return x.shape[1], data.series.shape[1]
"""


@pytest.fixture
def study(cli):
    Path("mine.py").write_text(SOURCE)

    def results(method, model="mine.py:panel", **process):
        job = {"replicates": 20, "simulate": {"model": model, **process}}
        return run(job | {"estimators": {"a": {"method": method}}}, "out", overwrite=True)

    return results


@pytest.mark.parametrize(
    ("form", "columns", "suffix", "read"),
    [
        ("matrix", 4, "npy", np.load),
        ("holes", 4, "npy", np.load),
        ("cube", 4, "npy", np.load),
        ("vector", 1, "npy", np.load),
        ("table", 5, "csv", pd.read_csv),
        ("dict", 4, "npz", lambda path: dict(np.load(path))),
        ("mixed", 4, "pickle", lambda path: pickle.loads(path.read_bytes())),
    ],
)
def test_an_estimator_gets_exactly_what_the_process_gave_and_replay_saves_it(
    study, cli, form, columns, suffix, read
):
    results = study("mine.py:size", form=form)
    assert results.summary["mean"].tolist()[:2] == [30, columns]
    given, replayed = volsim.simulate("mine.py:panel", form=form, replicate=7), results.replay(7)
    assert replayed.identical
    assert cli("replay", "out", "--replicate=7")[0] == 0
    (path,) = Path("out/replays").glob(f"*.{suffix}")
    for found in (replayed.data, read(path)):
        assert type(found) is type(given)
        pd.testing.assert_frame_equal(found, given) if form == "table" else np.testing.assert_equal(
            found, given
        )


def test_dimensions_can_be_swept(study):
    summary = study("mine.py:size", sweep={"units": [2, 9]}).summary
    assert summary.query("parameter == 'columns'")["mean"].tolist() == [2, 9]


@pytest.mark.parametrize(
    ("method", "model", "process"),
    [
        ("var.ols", "mine.py:panel", {"units": 2}),
        ("var.ols", "mine.py:panel", {"units": 3, "form": "numbers"}),
        ("johansen", "mine.py:with_n", {}),
        ("dcc.mle", "mine.py:with_n", {"n": 200}),
        ("adf", "mine.py:panel", {"form": "vector"}),
    ],
)
def test_a_built_in_method_reads_a_vector_or_a_matrix(study, method, model, process):
    stored = study(method, model, **process).query("FROM estimates WHERE replicate = 3")
    expected = point(volsim.fit(volsim.simulate(model, replicate=3, **process), method))
    assert stored.set_index("parameter").estimate.to_dict() == expected.to_dict()


@pytest.mark.parametrize(
    ("method", "form", "words"),
    [
        ("ols", "matrix", "ols reads one series, and panel returns 4 columns"),
        ("var.ols", "dict", "returns a dict, which only an estimator of your own can read"),
        ("var.ols", "table", "a table that is not all numbers"),
        ("adf", "cube", r"an array of the shape \(30, 4, 2\)"),
        ("dcc.mle", "vector", "needs from 2 to 500 series"),
    ],
)
def test_a_built_in_method_that_cannot_read_them_is_refused_before_the_run(
    study, method, form, words
):
    with pytest.raises(volsim.InputError, match=words):
        study(method, form=form)
    assert not Path("out").exists()


def test_a_dataset_that_a_built_in_method_cannot_take_fails_alone(study):
    statuses = study("granger", form="ragged").query("SELECT DISTINCT status FROM estimates").status
    assert sorted(x.partition(":")[0] for x in statuses) == ["ok", "process_bad_result"]
    assert set(study("granger", form="holes").query("FROM estimates").status) == {
        "process_not_finite"
    }


@pytest.mark.parametrize("model", ["random_walk", "dcc", "msv"])
def test_the_other_series_of_a_built_in_process_are_in_x(study, model):
    assert study("mine.py:usual", model, dimension=3, n=50).summary["mean"].tolist() == [3, 3]
