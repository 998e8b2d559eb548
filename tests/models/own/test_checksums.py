"""What counts as an edit."""

import importlib
import pickle
import sys

import numba
import pytest

from tests.helpers import python
from volsim.models.own.function import Passed
from volsim.models.own.naming import in_file
from volsim.spec.checking import Reader, beside

MINE = '''"""About this file."""
import math, os
from math import pi
import helpers
from tools import scale

TABLE = {"a": 1}
TABLE["b"] = 2
SPARE = 3
HOOKS = []

def hook(f):
    HOOKS.append(f)

@hook
def hooked(): return 4

def inner(x): return x + TABLE["a"] + 5

def mine(x, power=6):
    """About this function."""
    other = inner(x) * pi  # a remark
    return helpers.used(other) * scale(len(HOOKS)) ** power

def other(x): return SPARE + 7 + helpers.unused(x)

if __name__ == "__main__":
    print(8)
'''
FILES = {
    "mine.py": MINE,
    "helpers.py": "K = 9\ndef used(x): return K * x\ndef unused(x): return 10",
    "tools.py": "def scale(x):\n  import deep\n  return deep.D\ndef idle(): return 11",
    "deep.py": "D = 12",
}


def function(folder, old="", new=""):
    assert not old or sum(text.count(old) for text in FILES.values()) == 1
    for name, text in FILES.items():
        (folder / name).write_text(text.replace(old, new))
    return in_file("mine.py:mine", Reader(beside(folder)))


@pytest.mark.parametrize("old", ['": 1}', "] = 2", "return 4", "+ 5", "power=6", "K = 9", "D = 12"])
def test_a_change_to_anything_that_it_reaches_is_an_edit(tmp_path, old):
    new = "".join("0" if c.isdigit() else c for c in old)
    assert function(tmp_path, old, new).checksum != function(tmp_path).checksum


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("About this file", ""),
        ("About this function", "Other words"),
        ("  # a remark", "\n\n"),
        ("math, os", "math, sys"),
        ("import pi", "import e, pi"),
        ("SPARE = 3", "SPARE = 0\ndef new(): pass"),
        ("+ 7", "+ 0"),
        ("print(8)", "other(0)"),
        ("return 10", "return 0"),
        ("return 11", "return 0"),
    ],
)
def test_other_changes_are_not(tmp_path, old, new):
    assert function(tmp_path, old, new).checksum == function(tmp_path).checksum


def test_code_that_looks_names_up_depends_on_everything(tmp_path):
    def checksum(value):
        (tmp_path / "a.py").write_text(f"def g(): return {value}\ndef f(): return globals()['g']()")
        return in_file("a.py:f", Reader(beside(tmp_path))).checksum

    assert checksum(1) != checksum(2)


def test_an_edited_neighbour_is_loaded_afresh_and_travels(tmp_path):
    first, second = function(tmp_path), function(tmp_path, "D = 12", "D = 24")
    for name in FILES:
        (tmp_path / name).unlink()
    assert pickle.loads(pickle.dumps(second)).loaded()(1, 1) == 2 * first.loaded()(1, 1)
    assert "helpers" not in sys.modules


def test_a_notebooks_function_ignores_compiling_and_variables_named_like_its_attributes():
    names = {"__name__": "notebook", "numba": numba, "real": 1}
    exec("@numba.njit\ndef g(x): return x + 1\ndef f(x): return g(x.real)", names)
    before = Passed.of(names["f"]).function.checksum
    names["real"] = names["f"](1)
    assert Passed.of(names["f"]).function.checksum == before


def test_an_imported_function_travels_as_it_is_in_memory(tmp_path, monkeypatch):
    (tmp_path / "kept_here.py").write_text("def f(): return 5")
    monkeypatch.syspath_prepend(tmp_path)
    sent = pickle.dumps(Passed.of(importlib.import_module("kept_here").f).function.loaded)
    code = "import pickle, sys; print(pickle.loads(bytes.fromhex(sys.argv[1]))()())"
    assert python(code, sent.hex()) == "5\n"
