"""The part of a user's files that one function depends on.

Comments, layout, docstrings and the definitions that it never reaches are left out, so that an edit
to them keeps its results. A statement that does more than define names always counts.
"""

import ast
import copy
import dis
import types
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from volsim.models.own.sources import File, imported

_DEFINITIONS = ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef
_SEES_EVERYTHING = {"globals", "eval", "exec", "vars", "modules"}


def names_in(code: types.CodeType) -> tuple[list[str], list[str]]:
    """The global names that it reads, and all its names, which include those of attributes."""
    loads = ("LOAD_GLOBAL", "LOAD_NAME")
    read = [each.argval for each in dis.get_instructions(code) if each.opname in loads]
    every = list(code.co_names)
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            more_read, more = names_in(inner)
            read, every = read + more_read, every + more
    return read, every


class _Statement(NamedTuple):
    node: ast.stmt
    defines: set[str] | None  # None if it may have other effects
    reads: set[str]
    names: set[str]


def _is_text(node: ast.stmt) -> bool:
    return isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant)


def _top_level(text: str, own: set[str]) -> Iterator[ast.stmt]:
    """Each name of an import becomes a statement."""
    tree = ast.parse(text)
    for each in ast.walk(tree):
        if isinstance(each, _DEFINITIONS | ast.Module):
            each.body = [node for node in each.body if not _is_text(node)] or [ast.Pass()]
    for node in tree.body:
        if isinstance(node, ast.If) and ast.unparse(node.test) == "__name__ == '__main__'":
            yield from node.orelse
        elif isinstance(node, ast.Import | ast.ImportFrom):
            for alias in node.names:
                if isinstance(node, ast.ImportFrom) or alias.asname or alias.name in own:
                    (single := copy.copy(node)).names = [alias]
                    yield single
        else:
            yield node


def _defined(node: ast.stmt, local: set[str]) -> set[str] | None:
    """`local` are the file's own functions and objects: as decorators they may keep a register."""
    if isinstance(node, ast.Import | ast.ImportFrom):
        (alias,) = node.names
        return None if alias.name == "*" else {alias.asname or alias.name}
    if isinstance(node, _DEFINITIONS):
        roots = {ast.unparse(each).split("(")[0].split(".")[0] for each in node.decorator_list}
        return None if roots & local else {node.name}
    if isinstance(node, ast.Assign | ast.AnnAssign):
        targets = node.targets if isinstance(node, ast.Assign) else [node.target]
        parts = [part for target in targets for part in ast.walk(target)]
        if not any(isinstance(part, ast.Attribute | ast.Subscript) for part in parts):
            return {part.id for part in parts if isinstance(part, ast.Name)}
    return None


def _statements(text: str, own: set[str]) -> list[_Statement]:
    nodes = list(_top_level(text, own))
    made = (node for node in nodes if not isinstance(node, ast.Import | ast.ImportFrom))
    local = {name for node in made for name in _defined(node, set()) or ()}
    found = []
    for node in nodes:
        read, every = names_in(compile(ast.unparse(node), "", "exec", dont_inherit=True))
        found.append(_Statement(node, _defined(node, local), set(read), set(every)))
    return found


def reached(files: Sequence[File], name: str) -> list[str]:
    """The statements behind that name of the first file, in order."""
    own = {file.name for file in files}
    code = {file.name: _statements(file.text, own) for file in files}
    wanted, kept = {files[0].name: {name}}, set[tuple[str, int]]()
    whole, named = set[str](), set[str]()  # files that count entirely; names used anywhere so far
    while new := [
        (module, i)
        for module, names in wanted.items()
        for i, each in enumerate(code[module])
        if (module, i) not in kept
        and (
            module in whole
            or each.defines is None
            or each.defines & names
            or (module != files[0].name and each.defines & named)
        )
    ]:
        kept.update(new)
        for module, i in new:
            each = code[module][i]
            wanted[module] |= each.reads
            named |= each.names
            wanted |= {other: set() for other in own.intersection(imported(each.node)) - {*wanted}}
            if each.names & _SEES_EVERYTHING:
                whole |= own
            elif "getattr" in each.reads:
                whole |= own - {files[0].name}
    order = {file.name: i for i, file in enumerate(files)}
    places = sorted(kept, key=lambda at: (order[at[0]] > 0, at))
    return [ast.unparse(code[module][i].node) for module, i in places]
