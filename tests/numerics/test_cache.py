import os
import shutil
import subprocess
import time
from pathlib import Path

import pytest
from filelock import FileLock

import volsim
from tests.helpers import VOLSIM, flipped, python
from volsim.numerics.cache import portable_targets

EXP_OF_ONE = """
import numpy as np
from volsim.numerics.elementwise import exp_of
print(round(exp_of(np.ones(1))[0], 6))
"""
FOLDER = "from volsim.numerics.cache import kernel_folder; print(kernel_folder().name)"
NO_COMPILING = "from numba.core import compiler; compiler.compile_extra = None\n"
ANNOUNCING = """
from numba.core import compiler
real = compiler.compile_extra
compiler.compile_extra = lambda *given, **named: print("compiling") or real(*given, **named)
"""
ADF = """
from volsim.engine.shards import Task
from volsim.engine.worker import compute
from volsim.spec.job import load_job
(cell,) = load_job("{}").cells()
print(compute(Task(cell, range(40))).values.tobytes().hex())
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
    patience = "from volsim.numerics import compiler; compiler._PATIENCE = {}\n".format
    python(EXP_OF_ONE, env=env)
    (lock,) = tmp_path.rglob("*.lock")
    with FileLock(lock):
        assert python(patience(1e6) + EXP_OF_ONE, env=env, timeout=120) == "2.718282\n"
        for path in tmp_path.rglob("*.nbc"):
            path.unlink()
        assert python(patience(0.1) + EXP_OF_ONE, env=env, timeout=120) == "2.718282\n"


def test_a_damaged_kernel_is_compiled_again_and_a_full_disk_is_no_error(tmp_path):
    env = os.environ | {"VOLSIM_CACHE_DIR": str(tmp_path)}
    python(EXP_OF_ONE, env=env)
    (kernel,) = tmp_path.rglob("*.nbc")
    whole = kernel.read_bytes()
    for damaged in (whole[:100], b"", flipped(whole, 4 * len(whole))):
        kernel.write_bytes(damaged)
        assert python(EXP_OF_ONE, env=env) == "2.718282\n"
        assert python(NO_COMPILING + EXP_OF_ONE, env=env) == "2.718282\n"
    kernel.unlink()
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))\n"
    assert python(full + EXP_OF_ONE, env=env) == "2.718282\n"
    assert not list(tmp_path.rglob("*.nbc*"))


@pytest.mark.parametrize("level", [0, 1, 2], ids=["kernel", "its folder", "the cache"])
@pytest.mark.parametrize("variable", ["VOLSIM_CACHE_DIR", "VOLSIM_PRECOMPILED"])
def test_a_cache_that_others_can_write_is_never_loaded(tmp_path, level, variable):
    shared = tmp_path / "shared"
    if variable == "VOLSIM_PRECOMPILED":
        name, features = portable_targets()[0]
        target = {"NUMBA_CPU_NAME": name, "NUMBA_CPU_FEATURES": features}
    else:
        target = {}
    python(EXP_OF_ONE, env=os.environ | target | {"VOLSIM_CACHE_DIR": str(shared)})

    def compiles(own):
        env = os.environ | {"VOLSIM_CACHE_DIR": str(tmp_path / own)} | {variable: str(shared)}
        return "compiling" in python(ANNOUNCING + EXP_OF_ONE, env=env)

    assert not compiles("first")
    (kernel,) = shared.rglob("*.nbc")
    [kernel, *kernel.parents][level].chmod(0o775)
    assert compiles("second")
    assert not compiles("second")


def test_old_caches_are_pruned_and_nothing_else(tmp_path):
    days = {f"{i:020x}": 2 + i for i in range(9)} | {"f" * 20: 0.5, "notes": 400}
    theirs = "20240101202412310000"
    (tmp_path / theirs / "prices").mkdir(parents=True)
    for name, age in (days | {theirs: 400}).items():
        (tmp_path / name).mkdir(exist_ok=True)
        os.utime(tmp_path / name, (time.time() - age * 86_400,) * 2)
    env = os.environ | {"VOLSIM_CACHE_DIR": str(tmp_path)}
    own = python(FOLDER, env=env).strip()
    recent = [f"{i:020x}" for i in range(6)]
    assert {path.name for path in tmp_path.iterdir()} == {own, "f" * 20, "notes", theirs, *recent}
    os.utime(tmp_path / recent[0], (time.time() - 31 * 86_400,) * 2)
    python(FOLDER, env=env)
    assert [name for name in recent if not (tmp_path / name).exists()] == recent[:1]


def test_precompiled_kernels_spare_a_new_machine_its_compiling(cli, tmp_path):
    job = tmp_path / "job.toml"
    job.write_text('[simulate]\nmodel = "random_walk"\n[estimators.test]\nmethod = "adf"\n')
    status, out, _ = cli("compile", str(job), "--portable", str(tmp_path / "image"))
    assert (status, "VOLSIM_PRECOMPILED" in out) == (0, True)
    new = {"VOLSIM_CACHE_DIR": str(tmp_path / "new"), "VOLSIM_PRECOMPILED": str(tmp_path / "image")}
    assert python(NO_COMPILING + ADF.format(job), env=os.environ | new) == python(ADF.format(job))


NO_RECURSIONS = """
from volsim.numerics import compiler
from volsim.numerics.recursions import derivatives
compiler.object_file = derivatives.differentiate = None
"""
SHORT_FITS = """
import volsim
from tests.real_series import windows
fit = volsim.fit(windows(150, 1500).T, "garch.mle", variance="gjr", dist="t")
print(fit.params.to_numpy().tobytes().hex())
"""


def test_after_volsim_compile_no_model_that_a_job_nests_is_compiled_again(tmp_path):
    job, env = tmp_path / "job.toml", os.environ | {"VOLSIM_CACHE_DIR": str(tmp_path / "cache")}
    job.write_text(
        '[data]\npath = "simulated-prices.csv"\ntransform = "log_returns"\n[estimators.a]\n'
        'method = "garch.mle"\ndist = "t"\nsweep.variance = ["garch", "gjr"]\n'
    )
    subprocess.run([*VOLSIM, "compile", job], env=env, check=True, capture_output=True)
    assert python(NO_COMPILING + NO_RECURSIONS + SHORT_FITS, env=env) == python(SHORT_FITS)


def test_compiling_refuses_a_bad_job_first(cli):
    status, _, err = cli("compile", "no-such-job")
    assert (status, "no-such-job" in err, "Compiling" in err) == (2, True, False)
