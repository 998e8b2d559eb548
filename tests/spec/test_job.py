import copy
from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from volsim import InputError
from volsim.results.jobs import load_job
from volsim.spec.source import bundled_jobs

JOB = {
    "simulate": {"model": "harvey", "sweep": {"n": [15, 20]}},
    "estimators": {
        "mle": {"method": "harvey.mle"},
        "bmle": {
            "method": "harvey.bayes",
            "sweep": {
                "c": {"from": 0.1, "to": 0.3, "step": 0.1},
                "cases": [{"burn_in": 10, "draws": 20}, {"burn_in": 30}],
            },
        },
    },
}
TEXT = 'replicates = 1e4\n[simulate]\nmodel = "harvey" # é\n[estimators.a]\nmethod = "ols"\n'


def swept(*assignments, job=JOB):
    return [{"label": entry.label, **entry.swept} for entry in load_job(job, assignments)]


def test_an_estimators_axes_multiply_only_that_estimator():
    cells = swept()
    assert len(cells) == 2 * (1 + 3 * 2)
    assert cells[0] == {"label": "mle", "n": 15, "c": None, "burn_in": None, "draws": None}
    assert cells[-1] == {"label": "bmle", "n": 20, "c": 0.3, "burn_in": 30, "draws": 10_000}


@given(
    st.integers(1, 999), st.integers(1, 50), st.integers(0, 40), st.integers(0, 4), st.booleans()
)
def test_ranges_hold_the_decimals_as_written(first, step, count, places, falling):
    exact = [float(Decimal(first + i * step).scaleb(-places)) for i in range(count + 1)]
    exact, step = exact[:: -1 if falling else 1], float(Decimal(step).scaleb(-places))
    span = f"{{ from = {exact[0]}, to = {exact[-1]}, step = {-step if falling else step} }}"
    cells = swept(
        f"estimators.bmle.sweep.c={span}", "simulate.n=20", "estimators.bmle.sweep.cases=[{}]"
    )
    assert [cell["c"] for cell in cells[1:]] == exact


def test_set_narrows_a_sweep_and_a_sweep_replaces_a_setting():
    cells = swept("estimators.bmle.c=1.2", "estimators.bmle.burn_in=5", "estimators.bmle.draws=7")
    assert cells[1] == {"label": "bmle", "n": 15, "c": 1.2, "burn_in": 5, "draws": 7}
    assert len(cells) == 4
    assert [cell["n"] for cell in swept("simulate.sweep.n=[8, 9]", job="demo")] == [8, 8, 9, 9]


def test_set_takes_bare_words_and_new_estimators():
    job = load_job(
        JOB, ["simulate.design=random", 'estimators."a.b".se=white', "estimators.'a.b'.method=ols"]
    )
    assert job.subject.variants[0].design == "random"
    assert job.estimators["a.b"].variants[0].se == "white"


def test_lists_and_priors_can_be_swept():
    sweep = {"priors": {"beta_1": [{"normal": [0, 1]}, {"fixed": 10}]}}
    job = {
        "simulate": {
            "model": "harvey",
            "sweep": {"gamma": [[0], [0, 0.1]], "variance_columns": [None]},
        },
        "estimators": {
            "b": {"method": "harvey.bayes", "sweep": sweep | {"variance_columns": [[3]]}}
        },
    }
    assert swept(job=job)[-1] == {
        "label": "b",
        "gamma": "[0.0, 0.1]",
        "variance_columns": None,
        "priors.beta_1": '{"fixed": 10.0}',
        "estimator_variance_columns": "[3]",
    }


def test_cases_can_compare_the_default_priors_with_others():
    cases = "estimators.bayes.sweep.cases=[{ priors = {} }, { priors.rho = { beta = [2, 2] } }]"
    assert [cell["priors.rho"] for cell in swept(cases, job="demo")] == [
        None,
        None,
        '{"beta": [2.0, 2.0]}',
    ]


def test_a_cell_is_its_values_however_they_are_written():
    def ids(**simulate):
        job = {
            "simulate": {"model": "ar1_errors", **simulate},
            "estimators": {"a": {"method": "ols"}},
        }
        return [entry.cell.id for entry in load_job(job)]

    assert ids(rho=0) == ids(rho=-0.0, n=2e1, beta=np.array([10, 1, 1])) == ids(sweep={"rho": (0,)})
    assert ids(rho=0) != ids(rho=1e-300)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("newline", ["\n", "\r\n"])
def test_job_files_from_windows(tmp_path, encoding, newline):
    (tmp_path / "my job.toml").write_text(TEXT, encoding, newline=newline)
    job = load_job(tmp_path / "my job.toml")
    assert (job.name, job.header.replicates) == ("my job", 10_000)


def test_a_label_in_a_legacy_encoding_is_refused(tmp_path):
    (tmp_path / "job.toml").write_text(TEXT.replace(".a]", '."é"]'), "cp1252")
    with pytest.raises(InputError, match="Save it as UTF-8"):
        load_job(tmp_path / "job.toml")


@pytest.mark.parametrize("name", bundled_jobs())
def test_bundled_jobs_are_full_size_and_their_resolved_form_is_the_same_job(name):
    job = load_job(name)
    assert job.name == name
    assert job.kind == "fit" or job.precision or job.header.replicates == 10_000
    assert list(load_job(job.resolved())) == list(job)


def test_a_design_file_is_found_beside_the_job_and_known_by_its_numbers(tmp_path):
    (tmp_path / "job.toml").write_text(TEXT)

    def cell(text):
        (tmp_path / "x.csv").write_text(text)
        changes = ["simulate.design=x.csv", "simulate.n=4", "simulate.beta=[1, 2]"]
        return next(iter(load_job(tmp_path / "job.toml", changes))).cell.id

    assert cell("x\n1\n2\n3\n5\n") == cell("c;x\n1;1,0\n1;2\n1;3\n1;5\n1;8\n") != cell("1\n2\n3\n6")


VALUES = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.sampled_from(["", "judge", "harvey", "ols"]),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.dictionaries(
            st.sampled_from(["n", "c", "from", "to", "step", "cases", "normal"]), inner, max_size=3
        )
    ),
    max_leaves=6,
)
PLACES = [
    "seed",
    "name",
    "simulate",
    "estimators",
    "simulate.model",
    "simulate.beta",
    "simulate.sweep",
]
PLACES += [
    f"estimators.bmle.{key}" for key in ("method", "priors", "sweep", "sweep.c", "sweep.cases")
]


@pytest.mark.parametrize("place", PLACES)
@given(VALUES)
def test_any_value_is_accepted_or_refused_in_one_line(place, value):
    job = table = copy.deepcopy(JOB)
    *path, last = place.split(".")
    for name in path:
        table = table[name]
    table[last] = value
    try:
        outcome = str(len(list(load_job(job))))
    except InputError as error:
        outcome = str(error)
    assert len(outcome.splitlines()) == 1
    assert "Input should" not in outcome  # pydantic's own words
