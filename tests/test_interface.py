"""Every public name is documented, typed and in the reference, and its example works."""

import contextlib
import doctest
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import volsim
from tests import reference
from tests.helpers import python
from volsim.cli.reference import help_on
from volsim.models.registry import METHODS, PROCESSES

NAMES = reference.public_names()


def run_example(name, known):
    test = doctest.DocTestParser().get_doctest(NAMES[name].__doc__, known, name, None, 0)
    said, runner = [], doctest.DocTestRunner(False, optionflags=doctest.NORMALIZE_WHITESPACE)
    failed, tried = runner.run(test, out=said.append, clear_globs=False)
    assert (failed, tried > 0) == (0, True), "".join(said)
    return test.globs


@pytest.fixture(scope="module")
def examples_of_results(tmp_path_factory):
    with contextlib.chdir(tmp_path_factory.mktemp("examples")):
        yield run_example("volsim.Results", {"volsim": volsim, "pd": pd, "np": np})


@pytest.mark.parametrize("name", NAMES)
def test_its_docstring_has_its_parameters_its_result_and_an_example_that_works(
    name, examples_of_results
):
    text, parameters = NAMES[name].__doc__, reference.parameters_of(NAMES[name])
    assert [x.name for x in parameters or () if not re.search(f"\n +{x.name}: ", text)] == []
    assert "Returns " in text or isinstance(NAMES[name], type) or parameters is None
    alone = {"volsim": volsim, "pd": pd, "np": np}
    run_example(name, alone if name.startswith("volsim.") else examples_of_results)


@pytest.mark.parametrize("file", reference.PAGES)
def test_the_reference_is_current(file):
    """If this fails, run `python -m tests.reference`."""
    assert (reference.FOLDER / file).read_text("utf-8") == reference.PAGES[file]()


def test_every_setting_is_described():
    models = [*PROCESSES.values(), *METHODS.values()]
    assert [(x.name, k) for x in models for k in x.model_fields if not help_on(x, k)] == []


def test_results_is_exported_without_loading_anything_heavy():
    code = "import sys, volsim; print('numpy' in sys.modules, 'Results' in dir(volsim))"
    assert python(code).split() == ["False", "True"]
    assert isinstance(volsim.fit([1, 2, 4], "ols"), volsim.Results)


TYPED = """
import volsim

@volsim.estimator(parameters=["a"])
def mine(data: object, lags: int = 1) -> float: ...

@volsim.variance
def own(h: float, u: float) -> float: ...

reveal_type(mine(None, lags=2))
own(1.0, "text")
results: volsim.Results = volsim.fit([1.0], [mine, "ols"])
reveal_type(results.table(format="latex"))
"""


def test_a_type_checker_sees_through_the_decorators(tmp_path):
    pytest.importorskip("mypy")
    assert Path(volsim.__file__).with_name("py.typed").exists()
    command = [sys.executable, "-m", "mypy", f"--cache-dir={tmp_path}", "-c", TYPED]
    command += ["--disable-error-code=empty-body", "--follow-imports=silent", "--config-file="]
    said = subprocess.run(command, cwd=reference.FOLDER.parents[1], capture_output=True, text=True)
    assert re.findall(r'Revealed type is "(?:builtins\.)?(.*)"', said.stdout) == ["float", "str"]
    assert re.findall(r":(\d+): error", said.stdout) == ["11"]


def test_a_fit_and_its_estimates_load_no_library_that_they_do_not_use():
    code = (
        "import sys, numpy, volsim\n"
        "y = numpy.random.default_rng(1).normal(size=200)\n"
        "volsim.Fit; print({'numba', 'pandas', 'scipy'} & set(sys.modules))\n"
        "volsim.fit(y, 'ols').params\n"
        "print({'arviz_stats', 'duckdb', 'matplotlib', 'ray'} & set(sys.modules))"
    )
    assert python(code) == "set()\nset()\n"
