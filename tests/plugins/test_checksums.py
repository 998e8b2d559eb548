"""What counts as an edit."""

import importlib
import pickle
import sys

import numba
import pytest

from tests.helpers import python
from volsim.plugins.function import Passed
from volsim.plugins.naming import in_file
from volsim.spec.choosing import Reader, beside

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


@pytest.mark.parametrize(
    ("source", "is_edit"),
    [
        ("def g(): return ?\ndef f(): return globals()['g']()", True),
        ("def g(x): return ?\ndef f(): return 'y ~ g(x)'", True),
        ("K = ?\ndef f(): return 'y > @K'", True),
        (
            "R = iter(range(9))\nA = list(zip(range(?), R))\nB = next(R)\nf = lambda: B",
            True,
        ),
        ("K = 0\ndef put(x):\n global K\n K = x\n_ = put(?)\ndef f(): return K", True),
        ("import b\n@b.register\ndef g(): return ?\ndef f(): return b.ALL", True),
        ("import numba\njit = numba.njit()\n@jit\ndef g(): return ?\n@jit\ndef f(): pass", False),
        ("def same(x): return x\n@same\ndef g(): return ?\n@same\ndef f(): pass", False),
        ("N = 3\nA = range(N + ?)\ndef f(x): return x.eval(N, 'A')", False),
    ],
)
def test_roundabout_uses(tmp_path, source, is_edit):
    (tmp_path / "b.py").write_text("ALL = []\ndef register(f): ALL.append(f)")

    def checksum(value):
        (tmp_path / "a.py").write_text(source.replace("?", str(value)))
        return in_file("a.py:f", Reader(beside(tmp_path))).checksum

    assert (checksum(1) != checksum(2)) == is_edit


@pytest.mark.parametrize(
    "value",
    [
        "range(?)",
        "slice(?)",
        "pd.Timestamp(?)",
        "np.random.default_rng(?)",
        "pd.Series([0], [?])",
        "(lambda a=[[], [0], [1]]: [a[1], a[2], a[?]])()",
        "functools.lru_cache(lambda: ?)",
        "functools.partial(max, ?)",
        "dataclasses.make_dataclass('C', ['a'], slots=True)(?)",
        "scipy.stats.t(?)",
        "lambda: dict(a?=0)",
    ],
)
def test_a_notebooks_function_is_known_by_its_values_and_not_its_docstring(value):
    def checksum(number, words=""):
        source = "import dataclasses, functools, numpy as np, pandas as pd, scipy.stats\n"
        source += f"K = {value.replace('?', number)}\ndef f():\n {words}\n return K, 1.5"
        exec(source, names := {"__name__": "notebook"})
        return Passed.of(names["f"]).function.checksum

    assert checksum("1") == checksum("1", "'Words'") != checksum("2")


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


def test_the_global_generators_are_neither_copied_nor_part_of_a_checksum():
    source = "from numpy.random import rand\nfrom random import gauss\nf = lambda: (rand, gauss)"
    exec(source, names := {"__name__": "notebook"})
    before = Passed.of(names["f"]).function
    for sent, kept in zip(pickle.loads(pickle.dumps(before.loaded))()(), names["f"](), strict=True):
        assert sent.__self__ is kept.__self__
        kept()
    assert Passed.of(names["f"]).function.checksum == before.checksum
