import os
import shutil
from pathlib import Path

from filelock import FileLock

import volsim
from tests.helpers import python

EXP_OF_ONE = """
import numpy as np
from volsim.numerics.elementwise import exp_of
print(round(exp_of(np.ones(1))[0], 6))
"""


def test_editing_a_callee_in_another_file_recompiles(tmp_path):
    shutil.copytree(Path(volsim.__file__).parent, tmp_path / "volsim")
    options = {"cwd": tmp_path, "env": os.environ | {"VOLSIM_CACHE_DIR": str(tmp_path / "cache")}}
    assert python(EXP_OF_ONE, **options) == "2.718282\n"
    assert list((tmp_path / "cache").rglob("*.nbc"))
    callee = tmp_path / "volsim/numerics/elementary.py"
    callee.write_text(callee.read_text().replace("maximum(x, -746.0)", "maximum(x, 2.0)"))
    assert python(EXP_OF_ONE, **options) == "7.389056\n"


def test_an_unwritable_cache_falls_back_to_a_temporary_one(tmp_path):
    (tmp_path / "file").touch()
    env = os.environ | {"VOLSIM_CACHE_DIR": str(tmp_path / "file/cache"), "TMPDIR": str(tmp_path)}
    assert python(EXP_OF_ONE, env=env) == "2.718282\n"
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


def test_a_frozen_holder_of_the_lock_stops_neither_loading_nor_compiling(tmp_path):
    env = os.environ | {"VOLSIM_CACHE_DIR": str(tmp_path)}
    patience = "from volsim.numerics import jit; jit._PATIENCE = {}\n".format
    python(EXP_OF_ONE, env=env)
    (lock,) = tmp_path.rglob("*.lock")
    with FileLock(lock):
        assert python(patience(1e6) + EXP_OF_ONE, env=env, timeout=120) == "2.718282\n"
        for path in [*tmp_path.rglob("*.nb?"), *tmp_path.rglob("*.filed")]:
            path.unlink()
        assert python(patience(0.1) + EXP_OF_ONE, env=env, timeout=120) == "2.718282\n"
        assert [path for path in tmp_path.rglob("*") if path.is_file()] == [lock]
