import json
import os
import platform
import re
from pathlib import Path

import numpy as np
import pytest

from tests.helpers import python
from tests.models.fingerprints import FILE, FITS, NAMES, cells_of, fingerprints, record
from volsim.engine.shards import Task
from volsim.engine.worker import compute
from volsim.spec.job import load_job

HERE = Path(__file__).parent


def recorded(names):
    every = json.loads(FILE.read_text())
    return {key: x for key, x in every.items() if key.rpartition(" ")[0] in names}


def test_numbers_do_not_change_without_a_new_revision():
    """If this fails, raise the model's `revision`, then record the new fingerprints."""
    assert fingerprints() == recorded(NAMES)


@pytest.mark.parametrize("name", FITS)
def test_no_table_of_a_fit_changes_without_a_new_revision(name):
    assert fingerprints([name]) == recorded([name])


def test_other_numbers_cannot_be_recorded_under_the_same_revision(tmp_path):
    (file := tmp_path / "old.json").write_text(old := '{"a 1": "x", "fit:a 1": {"draws": "y"}}')
    with pytest.raises(SystemExit, match=r"need a new revision: a 1, fit:a 1 \(draws\)"):
        record({"a 1": "other", "fit:a 1": {"draws": "other"}}, file)
    assert file.read_text() == old
    record(new := {"a 2": "other", "fit:a 1": {"draws": "y", "added": "z"}}, file)
    assert json.loads(file.read_text()) == new


@pytest.mark.parametrize(
    "methods",
    [
        pytest.param(
            ["harvey.bayes", "garch.mle", "garch.mle:figarch", "johansen", "own:particle_mle"],
            id="some",
        ),
        pytest.param(NAMES + FITS, id="all", marks=pytest.mark.slow),
    ],
)
def test_another_lane_width_and_processor_give_the_same_bits(methods):
    env = os.environ | {"VOLSIM_LANES": "8", "NUMBA_OPT": "0"}  # nor may optimising matter
    if platform.machine() == "x86_64":  # AVX2 and no AVX-512, for numba and for NumPy
        env |= {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": "+avx2,+fma"}
        env |= {"NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR"}
    code = "import runpy; runpy.run_module('tests.models.fingerprints', run_name='__main__')"
    found = json.loads(python(code, *methods, env=env, cwd=HERE.parents[1]))
    assert len(found) == len(methods)
    assert found == recorded(methods)


@pytest.mark.parametrize("method", NAMES)
def test_a_replicate_ignores_its_lane_and_its_neighbours(method):
    short = {"burn_in": 10, "draws": 1100, "chains": 2} if method.endswith("bayes") else {}
    process = {"model": "harvey", "n": 7}  # small enough that some lanes struggle or fail
    if method.startswith("sv"):
        process = {"model": "sv", "n": 40}
        short = short and {"burn_in": 20, "draws": 20, "chains": 2, "dist": "t", "leverage": True}
    if "garch" in method or "swarch" in method:
        process = {"model": "ms_garch", "n": 70}
        own = {"variance": "egarch"} if method == "garch.mle" else {"starts": 3}
        short = {"burn_in": 20, "draws": 20, "chains": 2, "dist": "t"} if short else own
    if method.startswith("tv"):
        process, own = {"model": "tv_gqarch_m", "n": 30}, {"tolerance": 1}
        short = {"particles": 64} | ({"burn_in": 20, "draws": 20, "chains": 2} if short else own)
    if method in ("arch_lm", "ljung_box", "path_statistics"):
        process = {"model": "garch", "n": 40, "nu": 5}
    job = {
        "simulate": process,
        "estimators": {"only": {"method": method, **short}},
    }
    struggles = ":" not in method and re.match(
        "harvey|ar1|ols|sv|tv|arch_lm|ljung|.*(garch|swarch)", method
    )
    cell = next(iter(load_job(job))).cell if struggles else cells_of(method)[-1]
    alone = [compute(Task(cell, range(i, i + 1))).values for i in range(40)]
    np.testing.assert_array_equal(compute(Task(cell, range(40))).values, np.dstack(alone))
