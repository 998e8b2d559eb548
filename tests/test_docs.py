"""The examples in the README and the manual work as written."""

import re
import runpy
import shlex
import tomllib
from pathlib import Path

import numpy as np
import pytest

import volsim
from tests.helpers import run
from volsim.data.settings import Data
from volsim.engine import metrics
from volsim.inference.measures import MEASURE_COLUMNS
from volsim.results import fit_scores
from volsim.results.fit_summary import NUMBERS
from volsim.results.fit_tables import SCHEMAS
from volsim.spec.job import load_job
from volsim.spec.rolling import Rolling

TOP = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (TOP / page).read_text("utf-8"), re.DOTALL)


def test_the_readmes_study(cli):
    (job,) = blocks("README.md", "toml")
    Path("widths.toml").write_text(job)
    for line in blocks("README.md", "sh")[-1].splitlines():
        _, *arguments = shlex.split(line, comments=True)
        status, out, _ = cli(*arguments, *(["--workers=0"] if arguments[0] == "run" else []))
        assert status == 0
    assert len(out.splitlines()) == 2 + 2 * 3


def test_the_manuals_sweep_has_the_cells_that_it_says():
    job, stopping = blocks("docs/studies.md", "toml")
    assert len(list(load_job(tomllib.loads(job)))) == 2 * 7 * 2 * 2
    assert load_job(tomllib.loads(stopping)).precision.mcse == 0.002


@pytest.fixture
def own_examples(cli):
    """Each block that starts with a file's name becomes that file."""
    for block in blocks("docs/your-own.md", "python") + blocks("docs/your-own.md", "toml")[:1]:
        Path(Path(block.split()[1]).name).write_text(block)


def test_the_manuals_own_estimator_is_compared_and_replayed(cli, own_examples):
    first, compare, _ = blocks("docs/your-own.md", "sh")[0].splitlines()
    assert cli(*first.split()[1:], "--workers=0")[0] == 0
    assert cli(*compare.split()[1:])[1].count(" mine  ") == 3 * 2
    (replay,) = blocks("docs/reading.md", "console")
    assert cli(*replay.split()[1:])[2].endswith("bit for bit.\n")


def test_the_manuals_path_to_lanes_keeps_the_numbers(own_examples):
    job = {
        "replicates": 20,
        "simulate": {"model": "shocks.py:heavy_ar"},
        "estimators": {"a": {"method": "compiled.py:slope"}},
    }
    stored = run(job, "out").query("SELECT estimate FROM estimates ORDER BY replicate").to_numpy()
    ys = np.array([volsim.simulate("shocks.py:heavy_ar", replicate=i).y for i in range(20)])
    runpy.run_path("kernels.py")["slopes"](ys, out := np.empty((20, 1)))
    np.testing.assert_allclose(stored, out, rtol=1e-13)


def test_the_readmes_estimator():
    exec(*blocks("README.md", "python"), names := {})
    assert volsim.fit([1, 2, 3, 4], names["lag_one"]).summary.estimate[0] == 0.25


def test_the_manuals_rolling_fit_has_a_window_for_every_fourth_week():
    (job,) = blocks("docs/forecasts.md", "toml")
    assert [len(entry.cell.origins) for entry in load_job(tomllib.loads(job))] == [203, 203]


def test_the_manuals_sampling_study_and_its_gmm_example():
    (job,), (code,) = blocks("docs/sampling.md", "toml"), blocks("docs/gmm.md", "python")
    assert len(list(load_job(tomllib.loads(job)))) == 9
    exec(code, names := {})
    assert list(names["fit"].summary.parameter) == ["aversion", "discount", "j"]


def test_the_python_example_of_a_fit():
    (code,) = blocks("docs/fits.md", "python")
    exec(code, names := {})
    assert names["fit"].forecasts.step.max() == 5


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("fits.md", list(Data.model_fields)),
        ("results.md", [n for table in SCHEMAS.values() for n in table.names] + list(NUMBERS)),
        ("results.md", fit_scores.NUMBERS),
        ("forecasts.md", list(Rolling.model_fields)),
        ("results.md", MEASURE_COLUMNS[::2]),
        ("metrics.md", [family.name for family in metrics.Board().collect()]),
    ],
)
def test_public_names_are_documented(page, names):
    text = (TOP / "docs" / page).read_text("utf-8")
    assert [name for name in names if name not in text] == []
