"""Put a report together, and write it and its figures."""

import contextlib
import json
import os
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

from volsim._version import __version__
from volsim.errors import InputError, brief, suggest
from volsim.inference.measures import MEASURES, measure_like
from volsim.report import calibration, fit, study
from volsim.report.figures.plots import Drawn, Plot, render
from volsim.report.page import Block, Folded, Lines, Section, WarningNote, page
from volsim.report.tables.titles import heading, model_lines, models_of
from volsim.results.further import POWER, check_null
from volsim.results.notes import notes, shortened, what_was_read
from volsim.results.selection import Selection
from volsim.results.wide import levels_of
from volsim.store.backends.folder import Folder
from volsim.store.backends.local import LocalFolder, creating
from volsim.store.snapshot import ResultSet

_USUAL_IN_A_STUDY = ("rmse", "rejection", "distribution")
_FILE, _FIGURES = "report.html", "figures"
_OURS = re.compile(rb"(?i)drawn by volsim")  # which each page and each figure's metadata says


def check_against(snapshot: ResultSet, against: str | None) -> None:
    if against is not None and snapshot.kind != "study":
        raise InputError(f"against is for a study, and this is a {snapshot.kind}")


def _figures(chosen: Selection, kind: str | None, against: str | None) -> Iterator[Plot]:
    if chosen.snapshot.kind == "study":
        yield from study.figures(chosen, against)
    elif chosen.snapshot.kind == "fit":
        yield from fit.figures(chosen, kind)
    else:
        chosen.demand_one()
        blocks = (block for each in calibration.sections(chosen) for block in each.blocks)
        yield from (block for block in blocks if isinstance(block, Plot))


def plot_of(
    chosen: Selection,
    kind: str | None,
    against: str | None,
    null: Any = None,
    significance: Any = None,
) -> Plot:
    """The first figure of that kind. By default it is the one that says most about such results."""
    check_against(chosen.snapshot, against)
    is_study, found = chosen.snapshot.kind == "study", dict[str, Plot]()
    kind = POWER if kind is None and null else kind
    check_null(null, kind == POWER)
    levels = levels_of(chosen, significance, [kind] if is_study and kind else [])
    if levels[1:]:
        raise InputError("a figure has one significance level, and a table takes several")
    if kind and is_study and (study.is_only_on_request(kind) or significance is not None):
        level = None if significance is None else levels[0]
        if own := study.figure_of(chosen, kind, against, null, level):
            return own
        raise InputError(f"no cell has a value of {kind}")
    wanted = [kind] if kind is not None else _USUAL_IN_A_STUDY if is_study else []
    for plot in _figures(chosen, kind, against):
        if not wanted or plot.kind == wanted[0]:
            return plot
        found.setdefault(plot.kind, plot)
    for each in (each for each in wanted if each in found):
        return found[each]
    if kind is None or not found:
        raise InputError("these results have nothing to draw. Their .summary has the numbers")
    hint = measure_like(str(kind), [*found, *MEASURES]) if is_study else suggest(str(kind), found)
    raise InputError(f"there is no figure {brief(kind)} here. {hint}")


def _about_the_run(snapshot: ResultSet) -> Iterator[Block]:
    run = snapshot.manifest
    yield from what_was_read(snapshot.account.get("read", []))
    version, day = run["packages"]["volsim"], run["timings"]["started"][:10]
    yield f"Run by volsim {version} on {day}, and drawn by volsim {__version__}."
    yield Folded("The job, with its defaults", json.dumps(run["job"], indent=2))


def _destination(snapshot: ResultSet, out: str | None) -> tuple[Folder, str]:
    if out is None:
        return snapshot.folder, _FILE
    if not out.lower().endswith((".html", ".htm")) or "://" in out:
        raise InputError(f"out must be a local file that ends in .html, not {brief(out)}")
    folder = LocalFolder(os.path.dirname(out) or ".")
    with contextlib.suppress(OSError):  # the later write reports the error
        folder.path.mkdir(parents=True, exist_ok=True)
    return folder, os.path.basename(out)


def _save(folder: Folder, name: str, content: bytes, overwrite: bool) -> None:
    with creating(folder, name, lambda old: overwrite or bool(_OURS.search(old.read()))) as file:
        file.write(content)


def write_report(
    chosen: Selection, out: str | None, figures: str | None, against: str | None, overwrite: bool
) -> tuple[str, bytes]:
    """Write the report and any figure files. Returns the report's path and its content."""
    snapshot, names = chosen.snapshot, Counter[str]()
    if figures not in (None, "png", "pdf"):
        raise InputError(f'figures must be "png" or "pdf", not {brief(figures)}')
    check_against(snapshot, against)
    folder, name = _destination(snapshot, out)

    def draw(plot: Plot) -> Drawn:
        if (drawn := render(plot, figures)).file:
            stem = re.sub(r"[^a-z0-9_]+", "-", plot.name.lower()).strip("-")[:120]
            names[stem] += 1
            again = f".{names[stem]}" if names[stem] > 1 else ""
            _save(folder, f"{_FIGURES}/{stem}{again}.{figures}", drawn.file, overwrite)
        return drawn

    if snapshot.kind == "study":
        first, *rest = study.sections(chosen, against)
    else:
        first, *rest = (fit if snapshot.kind == "fit" else calibration).sections(chosen)
    models, warnings = models_of(chosen), map(WarningNote, shortened(notes(snapshot)))
    first = Section(first.title, [Lines(model_lines(models)), *warnings, *first.blocks])
    sections = [first, *rest, Section("The run", _about_the_run(snapshot))]
    content = page(heading(snapshot.job, models), sections, draw)
    _save(folder, name, content, overwrite)
    return out or f"{folder}/{name}", content
