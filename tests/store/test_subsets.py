"""A job may leave out stored grid points, estimators, series and replicates. Nothing is lost."""

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import volsim
from tests.helpers import bits, computed, contents, run, simulate
from volsim import InputError

METHODS = {"mle": {"method": "ar1_errors.mle"}, "ols": {"method": "ols"}}


def job(rhos=(0.0, 0.5), replicates=50, labels=tuple(METHODS), **more):
    process = {"model": "ar1_errors", "sweep": {"rho": list(rhos)}}
    methods = {label: METHODS[label] for label in labels}
    return {"replicates": replicates, "simulate": process, "estimators": methods} | more


def assert_same(found, expected):
    for name in ("summary", "estimates"):
        pd.testing.assert_frame_equal(
            getattr(found, name), getattr(expected, name), check_exact=True
        )
    assert (bits(found), found.complete, found.notes) == (bits(expected), True, expected.notes)


@pytest.mark.parametrize(
    "part",
    [
        job(replicates=21),
        job(rhos=[0.5]),
        job(labels=["ols"], replicates=1),
        job(simulate={"model": "ar1_errors", "rho": 0.5}),
    ],
)
def test_a_part_of_what_is_stored_is_given_and_touches_nothing(tmp_path, part):
    run(job(replicates=30), out := tmp_path / "out")
    run(job(), out)
    before, found, alone = contents(out), run(part, out), run(part, tmp_path / "alone")
    assert contents(out) == before
    assert_same(found, alone)
    cell = {"estimator": "ols"} | ({"rho": 0.5} if "rho" in found.summary else {})
    assert found.replay(0, where=cell).identical
    if len(part["estimators"]) > 1:
        pd.testing.assert_frame_equal(found.compare(), alone.compare())


JOBS = st.builds(
    job,
    st.lists(st.sampled_from([0.0, 0.3, 0.5]), min_size=1, unique=True),
    st.sampled_from([5, 20, 37]),
    st.lists(st.sampled_from(list(METHODS)), min_size=1, unique=True),
)


@settings(max_examples=12)
@given(st.lists(JOBS, min_size=2, max_size=4))
def test_any_jobs_on_one_grid_share_a_folder_and_compute_nothing_twice(tmp_path_factory, jobs):
    out, stored = tmp_path_factory.mktemp("shared"), {}
    for each in [*jobs, jobs[0]]:
        cells = [(x, y) for x in each["simulate"]["sweep"]["rho"] for y in each["estimators"]]
        new = sum(max(each["replicates"] - stored.get(cell, 0), 0) for cell in cells)
        stored |= {cell: max(each["replicates"], stored.get(cell, 0)) for cell in cells}
        assert_same(run(each, out), run(each, tmp_path_factory.mktemp("alone")))
        assert not new or computed(out) == new
        rows = pd.read_parquet(out / "estimates").drop_duplicates(["cell", "replicate"])
        assert len(rows) == sum(stored.values())


def test_cells_that_are_left_out_are_announced_and_kept(cli, tmp_path):
    run(job(), "out")
    (tmp_path / "job.toml").write_text(
        'replicates = 50\n[simulate]\nmodel = "ar1_errors"\nsweep.rho = [0.5, 0.9]\n'
        '[estimators.ols]\nmethod = "ols"'
    )
    assert "keeps 3 cells that this job leaves out" in cli("run", "job.toml", "--out=out")[2]
    assert set(volsim.load("out").summary.rho) == {0.5, 0.9}
    run(job(), "out")
    assert computed(tmp_path / "out") == 0


def test_a_lower_cap_on_a_precision_gives_what_it_would_alone(tmp_path):
    target = {"precision": {"parameter": "rho", "measure": "bias", "mcse": 0.001}}
    run(job(replicates=400, labels=["mle"], **target), tmp_path / "out")
    lower = job(replicates=150, labels=["mle"], **target)
    assert_same(run(lower, tmp_path / "out"), run(lower, tmp_path / "alone"))


def test_a_fit_of_fewer_series_keeps_the_others_but_other_data_are_refused(tmp_path):
    data = pd.DataFrame(simulate("garch", 3, n=200).y.T, columns=list("abc"))
    first = volsim.fit(data[["a", "b"]], "garch.mle", out=tmp_path).volatility
    assert set(volsim.fit(data[["b"]], "garch.mle", out=tmp_path).volatility.series) == {"b"}
    assert set(volsim.fit(data[["b", "c"]], "garch.mle", out=tmp_path).summary.series) == {"b", "c"}
    assert volsim.fit(data[["a", "b"]], "garch.mle", out=tmp_path).volatility.equals(first)
    assert computed(tmp_path) == 0
    for other in (data[["a", "b"]] * [1, 2], data[["c"]].add_prefix("other ") * 2):
        with pytest.raises(InputError, match=r"Use another out=…, refresh=True .* overwrite=True"):
            volsim.fit(other, "garch.mle", out=tmp_path)
