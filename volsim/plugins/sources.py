"""A user's Python file and the neighbours that it imports, held as text to send to workers.

`reached` finds the part of those files that one function depends on. Comments, layout, docstrings
and the definitions that it never reaches are left out, so that an edit to them keeps its results. A
statement that does more than define names always counts, and so does a definition that may, as it
is made, change a variable that the function reads.
"""

import ast
import builtins
import copy
import dis
import functools
import hashlib
import linecache
import re
import sys
import traceback
import types
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

_PREFIX = "volsim_user_"  # starts the module name of each user's file
_DEFINITIONS = ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef
_IMPORTS = ast.Import | ast.ImportFrom
_LOOKUPS, _LOOKUP_ATTRIBUTES = {"globals", "eval", "exec"}, {"modules", "__subclasses__"}
_GLOBAL = ("LOAD_GLOBAL", "LOAD_NAME", "STORE_GLOBAL")
_NAME = re.compile(r"[^\W\d]\w*")
_CODE_IN_TEXT = re.compile(r"@\w+|\w+\([^)]*")
_SETS_A_MODE = re.compile(r"set|seed|.*filter")


class File(NamedTuple):
    name: str  # the name by which it is imported
    path: str
    text: str


def imported(tree: ast.AST) -> Iterator[str]:
    """The top-level names of the modules that this code imports, wherever it does so."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
            yield node.module.partition(".")[0]


class _Importer:
    """Imports a user's files from their held text, under names unique to that text.

    They find each other through a private `import`, so a cached module never hides a later edit.
    """

    def __init__(self, files: tuple[File, ...]) -> None:
        self._main, self._files = files[0].name, {file.name: file for file in files}
        self._prefix = _PREFIX + hashlib.sha256(repr(files).encode()).hexdigest()[:12]
        self._modules: dict[str, types.ModuleType] = {}

    def _import(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> Any:
        itself = name == self._main and (globals or {}).get("__file__") == self._files[name].path
        if name in self._files and not (level or itself):
            return self.module(name)
        return __import__(name, globals, locals, fromlist, level)

    def module(self, name: str) -> types.ModuleType:
        if name not in self._modules:
            _, path, text = self._files[name]
            module = self._modules[name] = types.ModuleType(f"{self._prefix}_{len(self._modules)}")
            own = vars(builtins) | {"__import__": self._import}
            vars(module).update(__file__=path, __builtins__=own)
            sys.modules[module.__name__] = module  # dataclasses and numba look for it there
            linecache.cache[path] = len(text), None, text.splitlines(True), path
            try:
                exec(compile(text, path, "exec", dont_inherit=True), vars(module))
            except BaseException:
                del self._modules[name]
                raise
        return self._modules[name]


_importer = functools.lru_cache(maxsize=64)(_Importer)


def load_from(files: tuple[File, ...], name: str) -> Any:
    """Whatever has that name in the first of the files, or None."""
    return getattr(_importer(files).module(files[0].name), name, None)


def described(error: BaseException) -> str:
    """An error's type and message, with the last line of the user's code in its traceback."""
    line = ""
    for frame, number in traceback.walk_tb(error.__traceback__):
        if frame.f_globals.get("__name__", "").startswith(_PREFIX):
            line = f" at line {number}"
    return f"{type(error).__name__}{line}: {error}"


def names_in(code: types.CodeType) -> tuple[list[str], list[str]]:
    """The global names that some code uses, and all its names, including attributes.

    statsmodels' formulas and pandas' queries look up names that are written in text.
    """
    used = [each.argval for each in dis.get_instructions(code) if each.opname in _GLOBAL]
    every = list(code.co_names)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            more_used, more = names_in(inner)
            used, every = used + more_used, every + more
        elif isinstance(inner, str) and ("~" in inner or "@" in inner):
            used += _NAME.findall(" ".join(_CODE_IN_TEXT.findall(inner)))
    return used, every


def _is_text(node: ast.stmt) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def _top_level(text: str, own: set[str]) -> Iterator[ast.stmt]:
    """A file's top-level statements without docstrings, with each imported name separate."""
    tree = ast.parse(text)
    for each in ast.walk(tree):
        if isinstance(each, _DEFINITIONS | ast.Module):
            each.body = [node for node in each.body if not _is_text(node)] or [ast.Pass()]
    for node in tree.body:
        if isinstance(node, ast.If) and ast.unparse(node.test) == "__name__ == '__main__'":
            yield from node.orelse
        elif isinstance(node, _IMPORTS):
            for alias in node.names:
                if isinstance(node, ast.ImportFrom) or alias.asname or alias.name in own:
                    (single := copy.copy(node)).names = [alias]
                    yield single
        else:
            yield node


def _defined(node: ast.stmt) -> set[str] | None:
    """The names that a statement defines, or None if it has some other effect."""
    if isinstance(node, _IMPORTS):
        (alias,) = node.names
        return None if alias.name == "*" else {alias.asname or alias.name}
    if isinstance(node, _DEFINITIONS):
        return {node.name}
    if isinstance(node, ast.Assign | ast.AnnAssign):
        called = getattr(getattr(node.value, "func", None), "attr", "")
        targets = node.targets if isinstance(node, ast.Assign) else [node.target]
        parts = [part for target in targets for part in ast.walk(target)]
        stores = any(isinstance(part, ast.Attribute | ast.Subscript) for part in parts)
        if not (stores or _SETS_A_MODE.match(called)):
            return {part.id for part in parts if isinstance(part, ast.Name)}
    return None


def _names_of(nodes: Iterable[ast.AST]) -> set[str]:
    parts = (part for node in nodes for part in ast.walk(node))
    return {x.id for x in parts if isinstance(x, ast.Name) and isinstance(x.ctx, ast.Load)}


class _Statement:
    def __init__(self, node: ast.stmt) -> None:
        self.node, self.text, self.defines = node, ast.unparse(node), _defined(node)
        found_names = names_in(compile(self.text, "", "exec", dont_inherit=True))
        self.uses, self.names = map(set, found_names)
        calls = [part for part in ast.walk(node) if isinstance(part, ast.Call)]
        self.at_once = _names_of(node.decorator_list if isinstance(node, _DEFINITIONS) else calls)
        """The names in the calls that the statement makes while the file loads."""


class _Module:
    def __init__(self, text: str, own: set[str]) -> None:
        self.statements = [_Statement(node) for node in _top_level(text, own)]
        self.borrowed, self.variables, decorators = set[str](), set[str](), set[str]()
        for each in self.statements:
            node, names = each.node, each.defines or set()
            if isinstance(node, _IMPORTS):
                self.borrowed |= names if own.intersection(imported(node)) else set()
            elif isinstance(node, _DEFINITIONS):
                decorators |= {ast.unparse(x).partition("(")[0] for x in node.decorator_list}
            elif not isinstance(getattr(node, "value", None), ast.Constant):
                self.variables |= names
            self.variables.update(*(x.names for x in ast.walk(node) if isinstance(x, ast.Global)))
        self.variables -= decorators

    def touched_by(self, statement: _Statement) -> set[str]:
        """The names that running a statement may use, through any of this file's definitions."""
        found, size = set(statement.at_once), -1
        while size < (size := len(found)):
            found.update(*(x.uses for x in self.statements if found & (x.defines or set())))
        return found


def reached(files: Sequence[File], name: str) -> list[str]:
    """The statements that `name` in the first file depends on, in order."""
    own, main = {file.name for file in files}, files[0].name
    modules = {file.name: _Module(file.text, own) for file in files}
    touched = {x: module.touched_by(x) for module in modules.values() for x in module.statements}
    wanted, kept = {main: {name}}, dict[_Statement, str]()
    whole, named = set[str](), set[str]()  # files that count entirely; names used anywhere so far

    def newly_needed(at: str) -> Iterator[_Statement]:
        names = {key: used | (set() if key == main else named) for key, used in wanted.items()}
        state = {key: modules[key].variables & used for key, used in names.items()}
        elsewhere = any(each for key, each in state.items() if key not in (at, main))
        exposed = state[at] | (modules[at].borrowed if elsewhere else set())
        for each in modules[at].statements:
            if each not in kept and (
                at in whole
                or each.defines is None
                or each.defines & names[at]
                or touched[each] & exposed
            ):
                yield each

    while new := {each: at for at in wanted for each in newly_needed(at)}:
        kept |= new
        for each, at in new.items():
            wanted[at] |= each.uses
            named |= each.names
            wanted |= {other: set() for other in own.intersection(imported(each.node)) - {*wanted}}
            if each.uses & _LOOKUPS or each.names & _LOOKUP_ATTRIBUTES:
                whole |= own
            elif each.uses & {"getattr", "vars"}:
                whole |= own - {main}
    order = [main, *sorted(own - {main})]
    return [each.text for at in order for each in modules[at].statements if each in kept]
