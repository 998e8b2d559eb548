"""A study's measures against its swept settings: curves with Monte Carlo bands, or heat maps.

An `Arrangement` says which setting is the x axis, and what makes a line.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from matplotlib.colors import CenteredNorm, Normalize, TwoSlopeNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, NullLocator

from volsim.cells.catalog import cell_text, spelt
from volsim.numerics import Floats
from volsim.report.figures import plots
from volsim.report.figures.plots import BAND, COLOURS, REFERENCE, Entries, Plot, Style
from volsim.report.tables.sheet import rounded

Row = dict[str, Any]  # one row of the summary
T = TypeVar("T")
K = TypeVar("K", bound=Hashable)

LABEL = "estimator"

_TOGETHER = 6  # this many lines share one panel
_MOST_MARKED = 15  # points of a line that get a marker
_Z = 1.96
_MOST_WRITTEN = 6  # a map with more columns or rows has no numbers written in it


def grouped(items: Iterable[T], key: Callable[[T], K]) -> dict[K, list[T]]:
    groups: dict[K, list[T]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def levels(rows: Iterable[Row], key: str) -> list[Any]:
    """A setting's distinct values: sorted if they are numbers, else in the job's order."""
    found = [value for value in dict.fromkeys(row[key] for row in rows) if value is not None]
    return sorted(found) if are_numbers(found) else found


def are_numbers(values: Sequence[Any]) -> bool:
    return all(type(value) in (int, float) for value in values)


def numbers(rows: Sequence[Row], name: str) -> Floats:
    return plots.drawable(np.array([row[name] for row in rows], np.float64))


def named(row: Row, keys: Iterable[str]) -> str:
    keys = list(keys)
    settings = spelt({key: row[key] for key in keys if key != LABEL})
    return ", ".join(filter(None, [row[LABEL] * (LABEL in keys), settings]))


class Line(NamedTuple):
    """Cells of one estimator that differ only along the x axis."""

    keys: list[str]  # the other settings that the estimator varies, the longest sweep first
    rows: list[Row]


class Arrangement(NamedTuple):
    x: str
    lines: list[Line]
    labelled: bool  # whether there are several estimators, to be told apart by more than x
    whole: list[Line]  # includes lines that lack this measure, so that all figures look alike
    labels: Sequence[str]  # of all the study's estimators, so that each keeps its colour

    @classmethod
    def of(
        cls, rows: list[Row], keys: Sequence[str], against: str | None, labels: Sequence[str] = ()
    ) -> "Arrangement":
        labels = labels or levels(rows, LABEL)
        values = {key: own for key in keys if key != LABEL and len(own := levels(rows, key)) > 1}
        axes = sorted(
            values, key=lambda k: (k != against, not are_numbers(values[k]), -len(values[k]))
        )
        if not axes:
            return cls(LABEL, [Line([], rows)], False, [Line([], rows)], labels)
        by_label, lines = grouped(rows, lambda row: row[LABEL]), []
        for own in by_label.values():
            others: list[str] = []
            for key in axes[1:]:  # settings that move together, as cases do, count once
                shared = (axes[0], *others)
                before = len({tuple(row[k] for k in shared) for row in own})
                after = len({tuple(row[k] for k in (*shared, key)) for row in own})
                others += [key] * (after > before)
            groups = grouped(own, lambda row: tuple(row[key] for key in others))  # noqa: B023
            lines += [Line(others, each) for each in groups.values()]
        return cls(axes[0], lines, len(by_label) > 1, lines, labels)

    @property
    def rows(self) -> list[Row]:
        return [row for line in self.lines for row in line.rows]

    def name(self, line: Line, apart_from: Sequence[str] = ()) -> str:
        keys = [key for key in line.keys if key not in apart_from]
        return named(line.rows[0], [LABEL] * self.labelled + keys)

    def with_values(self, measure: str) -> "Arrangement":
        kept = [line for line in self.lines if np.isfinite(numbers(line.rows, measure)).any()]
        return self._replace(lines=kept)


def _panel_keys(layout: Arrangement) -> list[str]:
    """The settings that split a figure into panels.

    Estimators share a panel. With only one estimator, the lines of its second sweep do.
    """
    if len(layout.whole) <= _TOGETHER:
        return []
    shared = [key for key in layout.whole[0].keys if all(key in line.keys for line in layout.whole)]
    return shared if layout.labelled else shared[1:]


def _styles(layout: Arrangement, lines: list[Line], apart: list[str]) -> dict[str, Style]:
    owners = {layout.name(line, apart): line.rows[0][LABEL] for line in lines}
    return plots.styles_of(owners, layout.labels)


def _is_geometric(values: list[float]) -> bool:
    if len(values) < 3 or values[0] <= 0 or values[-1] < 8 * values[0]:
        return False
    steps, ratios = np.diff(values), np.diff(np.log(values))
    return bool(ratios.std() / ratios.mean() < steps.std() / steps.mean())


def _x_axis(axes: Any, key: str, values: list[Any]) -> None:
    axes.set_xlabel(plots.short(key))
    if not are_numbers(values):
        ticks = plots.some(range(len(values)), 12)
        names = [plots.short(cell_text(values[i]), 24) for i in ticks]
        slant = {"rotation": 25, "ha": "right"} if sum(map(len, names)) > 30 else {}
        axes.set_xticks(ticks, names, **slant)
        axes.set_xlim(-0.5, len(values) - 0.5)
    elif _is_geometric(values):
        axes.set_xscale("log")
        axes.set_xticks(ticks := plots.some(values, 7), [f"{value:g}" for value in ticks])
        axes.xaxis.set_minor_locator(NullLocator())
    elif all(type(value) is int for value in values):
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))


def _placed(line: Line, key: str, values: list[Any]) -> tuple[Any, list[dict[str, Any]]]:
    """A line's x positions and rows. An estimator without the setting repeats at each value."""
    place = {value: value if are_numbers(values[:1]) else i for i, value in enumerate(values)}
    own = {row[key]: row for row in line.rows}
    points = [
        (place[x], row) for x in values if (row := own.get(x) or (len(own) == 1 and own.get(None)))
    ]
    return np.array([x for x, _ in points], float), [row for _, row in points]


def _draw_line(
    axes: Any, x: Any, rows: Any, measure: str, offset: float | None, style: Style
) -> Any:
    y, half = numbers(rows, measure), _Z * np.nan_to_num(numbers(rows, f"{measure}_mcse"))
    if offset is not None or len(x) == 1:
        return axes.errorbar(x + (offset or 0), y, half, capsize=3, **style | {"linestyle": ""})
    axes.fill_between(x, y - half, y + half, color=style["color"], **BAND)
    return axes.plot(x, y, markevery=-(-len(x) // _MOST_MARKED), **style)[0]


def _draw_truth(axes: Any, x: Any, rows: Any, joined: bool) -> dict[str, Any]:
    truth = numbers(rows, "truth")
    if np.isnan(truth).all():
        return {}
    if not joined:
        dashes = REFERENCE["linestyle"]
        return {"truth": axes.hlines(truth, x - 0.45, x + 0.45, "black", dashes, linewidth=0.8)}
    lines = axes.plot(x, truth, **REFERENCE)
    return {"45° line" if np.array_equal(truth, x) else "truth": lines[0]}


def _draw_by_estimator(axes: Any, layout: Arrangement, measure: str) -> Entries:
    """A point for each estimator, in a study that has no sweep."""
    labels = levels(layout.rows, LABEL)
    x, rows = _placed(layout.lines[0], LABEL, labels)
    for i, row in enumerate(rows):
        style = plots.style_of(layout.labels.index(row[LABEL]))
        _draw_line(axes, x[i : i + 1], [row], measure, 0.0, style)
    _x_axis(axes, "", labels)
    return _draw_truth(axes, x, rows, joined=False) if measure == "mean" else {}


def _draw_lines(
    axes: Any, layout: Arrangement, lines: dict[str, Line], measure: str, styles: dict[str, Style]
) -> Entries:
    if layout.x == LABEL:
        return _draw_by_estimator(axes, layout, measure)
    values = levels(layout.rows, layout.x)
    joined, entries, references, truths = are_numbers(values), {}, dict[str, Any](), set()
    for i, (name, line) in enumerate(lines.items()):
        x, rows = _placed(line, layout.x, values)
        offset = None if joined else 0.7 * ((i + 0.5) / len(lines) - 0.5)
        entries[name] = _draw_line(axes, x, rows, measure, offset, styles[name])
        if measure == "mean" and (truth := numbers(rows, "truth").tobytes()) not in truths:
            truths.add(truth)
            references |= _draw_truth(axes, x, rows, joined)
    _x_axis(axes, layout.x, values)
    return {name: x for name, x in entries.items() if name} | references


def _finish(axes: Any, what: str, level: float | None) -> None:
    if level is not None:
        axes.axhline(level, **REFERENCE)
    if axes.get_subplotspec().is_first_col():
        axes.set_ylabel(plots.short(what))


def _caption(layout: Arrangement, what: str, level: float | None) -> str:
    by = "for each estimator" if layout.x == LABEL else f"against {layout.x}"
    spread = "bands" if are_numbers(levels(layout.rows, layout.x)) else "intervals"
    dotted = f" The dotted line is at {level or 0:g}." if level else ""
    return f"{what[0].upper()}{what[1:]} {by}, with 95% Monte Carlo {spread}.{dotted}"


def curve(layout: Arrangement, measure: str, what: str, level: float | None = None) -> Plot:
    """A plot of a measure against a sweep. `what` names it, and `level` is its nominal value."""
    apart = _panel_keys(layout)
    every = grouped(layout.lines, lambda line: named(line.rows[0], apart))
    titles = plots.some(list(every), plots.MOST_PANELS)
    shown = {title: plots.some(every[title], len(COLOURS)) for title in titles}
    lines = [line for own in shown.values() for line in own]
    few = len({layout.name(line, apart) for line in layout.whole}) <= len(COLOURS)
    styles = _styles(layout, layout.whole if few else lines, apart)

    def draw(figure: Figure) -> None:
        entries: Entries = {}
        grid = plots.panels(figure, list(shown), sharey=True)
        for axes, own in zip(grid, shown.values(), strict=True):
            by_name = {layout.name(line, apart): line for line in own}
            entries |= _draw_lines(axes, layout, by_name, measure, styles)
            _finish(axes, what, level)
        plots.legend(figure, entries)

    caption = _caption(layout, what, level) + plots.left_out(len(lines), len(layout.lines), "lines")
    return Plot(f"{what} against {layout.x}", caption, draw, measure)


def by_parameter(
    layouts: dict[str, Arrangement], measure: str, what: str, level: float | None
) -> Plot | None:
    """A panel of one measure for each parameter, unless the lines are too many for one panel."""
    layouts = {name: x._replace(labelled=len(x.labels) > 1) for name, x in layouts.items()}
    first = next(iter(layouts.values()))
    lines = {x.name(line): line for x in layouts.values() for line in x.whole}
    if len(lines) > len(COLOURS) or len({each.x for each in layouts.values()}) > 1:
        return None
    titles = list(layouts)[: plots.MOST_PANELS]
    styles = _styles(first, list(lines.values()), [])

    def draw(figure: Figure) -> None:
        entries: Entries = {}
        for axes, title in zip(plots.panels(figure, titles, height=2.4), titles, strict=True):
            by_name = {layouts[title].name(line): line for line in layouts[title].lines}
            entries |= _draw_lines(axes, layouts[title], by_name, measure, styles)
            _finish(axes, what, level)
        plots.legend(figure, entries)

    caption = _caption(first, what, level) + plots.left_out(len(titles), len(layouts), "parameters")
    return Plot(f"{what} of each parameter", caption, draw, measure)


def side_by_side(
    layout: Arrangement, parameter: str, measures: dict[str, str], targets: dict[str, float]
) -> Plot:
    """A panel for each measure, for a study with no sweep. `measures` maps each to its title."""

    def draw(figure: Figure) -> None:
        grid = plots.panels(figure, list(measures.values()), height=1.7)
        for axes, measure in zip(grid, measures, strict=True):
            _draw_by_estimator(axes, layout, measure)
            _finish(axes, "", targets.get(measure))

    caption = f"How {parameter} is estimated, with 95% Monte Carlo intervals. "
    caption += "Dotted lines mark the truth and nominal levels."
    return Plot(f"measures of {parameter}", caption, draw, "measures")


def _scale(values: Floats, level: float | None) -> dict[str, Any]:
    """The colour scale of a heat map. White is `level`, the measure's nominal value."""
    low, high = np.nanmin(values), np.nanmax(values)
    if level is None:
        return {"cmap": "viridis", "norm": Normalize(low, high)}
    if not level:
        return {"cmap": "RdBu", "norm": CenteredNorm(0, max(-low, high) or 1)}
    reach = max(level - low, 1 - level)
    return {"cmap": "RdBu", "norm": TwoSlopeNorm(level, level - reach, level + reach)}


def _draw_map(axes: Any, rows: list[Row], keys: tuple[str, str], measure: str, scale: Any) -> Any:
    across, up = ({value: i for i, value in enumerate(levels(rows, key))} for key in keys)
    rows = [row for row in rows if row[keys[0]] in across and row[keys[1]] in up]
    columns, heights = [across[row[keys[0]]] for row in rows], [up[row[keys[1]]] for row in rows]
    grid = np.full((len(up), len(across)), np.nan)
    grid[heights, columns] = numbers(rows, measure)
    axes.set_facecolor("#bbbbbb")
    image = axes.imshow(grid, origin="lower", aspect="auto", interpolation="nearest", **scale)
    for axis, key, own in zip((axes.xaxis, axes.yaxis), keys, (across, up), strict=True):
        ticks = plots.some(list(own), 7)
        axis.set_ticks([own[x] for x in ticks], [plots.short(cell_text(x), 16) for x in ticks])
        axis.set_label_text(plots.short(key))
    if sum(len(label.get_text()) for label in axes.get_xticklabels()) > 36:
        axes.tick_params("x", labelrotation=30)
    if max(grid.shape) > _MOST_WRITTEN:
        return image
    for row, i, j in zip(rows, columns, heights, strict=True):
        dark = np.dot(image.to_rgba(grid[j, i])[:3], (0.3, 0.6, 0.1)) < 0.5
        error = max(row[f"{measure}_mcse"] or 0, abs(row[measure] or 0) / 300)
        text = rounded(row[measure], error)
        axes.text(i, j, text, ha="center", va="center", size=7, color="white" if dark else "black")
    return image


def heat_map(
    layout: Arrangement, measure: str, what: str, level: float | None = None
) -> list[Plot]:
    """Heat maps of a measure, or an empty list unless an estimator has two sweeps."""
    lines = (line for line in layout.lines if line.keys and len(levels(line.rows, layout.x)) > 1)
    if not (every := grouped(lines, lambda line: layout.name(line, line.keys[:1]))):
        return []
    shown = {name: every[name] for name in plots.some(list(every), plots.MOST_PANELS)}
    rows = {name: [row for line in own for row in line.rows] for name, own in shown.items()}
    second = " or ".join(dict.fromkeys(own[0].keys[0] for own in shown.values()))

    def draw(figure: Figure) -> None:
        scale = _scale(np.concatenate([numbers(own, measure) for own in rows.values()]), level)
        grid = plots.panels(figure, list(shown))
        for axes, (name, own) in zip(grid, shown.items(), strict=True):
            image = _draw_map(axes, rows[name], (layout.x, own[0].keys[0]), measure, scale)
        bar = figure.colorbar(image, ax=grid, label=plots.short(what), pad=0.02)
        if level:
            bar.ax.set_ylim(scale["norm"].vmin, 1)

    caption = f"{what[0].upper()}{what[1:]} over {layout.x} and {second}."
    caption += f" White is {level or 0:g}." if level is not None else ""
    return [Plot(f"{what} map", caption + plots.left_out(len(shown), len(every), "maps"), draw)]
