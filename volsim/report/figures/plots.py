"""What the figures share: their look, their panels, and how they become files."""

import contextlib
import io
import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import matplotlib.style
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex, to_rgb
from matplotlib.figure import Figure
from PIL import Image

from volsim.errors import argument, printable
from volsim.numerics import Floats

T = TypeVar("T")

COLOURS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#7f3c8d", "#555555")
"""The first six colours are Okabe and Ito's, which suit colour-blind readers."""
DASHES = ("-", "--", "-.", ":")
MARKERS = "osD^vPX*"
GREY = "#aaaaaa"  # of what was observed
REFERENCE = {"color": "black", "linewidth": 0.8, "linestyle": (0, (1, 2)), "zorder": 1}
BAND = {"alpha": 0.2, "linewidth": 0}
MOST_PANELS = 9
NARROW, WIDE = 5.2, 10.6  # inches: half the page and all of it

_NOTEBOOK_DPI, _SCREEN_DPI, _PRINT_DPI = 100, 130, 200
_LONGEST_TEXT = 48
_STYLE = {
    "text.parse_math": False,  # a label is a user's text, whatever dollar signs it has
    "font.size": 9,
    "axes.titlesize": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 6),
    "lines.linewidth": 1.3,
    "lines.markersize": 4.5,
    "legend.frameon": False,
    "date.converter": "concise",
    "pdf.fonttype": 42,
    "agg.path.chunksize": 10_000,
}


Style = dict[str, Any]  # of a line, as matplotlib's arguments
Entries = dict[str, Any]  # of a legend: what each name stands for


class Plot(NamedTuple):
    name: str  # for its file
    caption: str
    draw: Callable[[Figure], None]
    kind: str = ""  # by which a user asks for it
    panel: Callable[[Any], Entries] | None = None  # draws it on given axes, beside other fits'


class Chart(Figure):
    """A Figure that shows itself in a notebook, although pyplot does not know of it."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with matplotlib.rc_context(_STYLE), warnings.catch_warnings(action="ignore"):
            super().savefig(*arguments, **options)

    def _repr_png_(self) -> bytes:
        self.savefig(file := io.BytesIO(), format="png", dpi=_NOTEBOOK_DPI)
        return file.getvalue()


def style_of(index: int, variant: int = 0, variants: int = 1) -> Style:
    """The look of the estimator with that index, at one of its settings.

    Settings differ by their dashes and by a shade, from the estimator's colour to a paler one.
    """
    paleness = 0.5 * variant / max(variants - 1, 2)
    colour = paleness + (1 - paleness) * np.array(to_rgb(COLOURS[index % len(COLOURS)]))
    edge = to_hex(colour)
    marker = MARKERS[(index + index // len(COLOURS)) % len(MARKERS)]
    dashes = DASHES[variant % len(DASHES)]
    face = "white" if variant % 2 else to_hex(colour)
    return {"color": edge, "marker": marker, "linestyle": dashes, "markerfacecolor": face}


def styles_of(owners: dict[str, str], labels: Sequence[str]) -> dict[str, Style]:
    """A style for each name, from the label of its estimator, which keeps its colour and marker in
    every figure. The settings of a lone estimator get the colours instead."""
    if len(labels) == 1:
        return {name: style_of(i) for i, name in enumerate(owners)}
    styles, counts, seen = {}, Counter(owners.values()), Counter[str]()
    for name, label in owners.items():
        styles[name] = style_of(labels.index(label), seen[label], counts[label])
        seen[label] += 1
    return styles


def short(text: str, most: int = _LONGEST_TEXT) -> str:
    text = printable(text)
    return text if len(text) <= most else f"{text[: most // 2]}…{text[1 - most // 2 :]}"


def some(items: Sequence[T], most: int) -> list[T]:
    """At most `most` of the items, evenly spaced and including the first and the last."""
    if len(items) <= most:
        return list(items)
    return [items[round(i * (len(items) - 1) / (most - 1))] for i in range(most)]


def drawable(values: Floats) -> Floats:
    """The values, with NaN in place of any that is too large to draw."""
    return np.where(abs(values) < 1e150, values, np.nan)


def left_out(shown: int, total: int, what: str) -> str:
    """A sentence for a caption that says how many are drawn, or "" if all are."""
    sentence = f" {shown} of the {total:,} {what} are drawn: {argument('where')} chooses others."
    return sentence * (shown < total)


def panels(
    figure: Figure, titles: Sequence[str], across: int = 3, height: float = 2.7, **shared: Any
) -> list[Any]:
    """Size the figure, and give it a panel for each title. A lone panel takes half the page."""
    count = len(titles)
    columns = 2 if count == 4 and across == 3 else min(count, across)
    rows = math.ceil(count / columns)
    figure.set_size_inches((NARROW, 3.5) if count == 1 else (WIDE, height * rows + 0.6))
    every = figure.subplots(rows, columns, squeeze=False, **shared).ravel().tolist()
    for axes, title in zip(every, titles, strict=False):
        axes.set_title(short(title))
    for axes in every[count:]:
        axes.remove()
    return every[:count]


def strip(figure: Figure, height: float = 2.8) -> Any:
    """Size the figure as one panel across the page, and return its axes."""
    figure.set_size_inches(WIDE, height)
    return figure.subplots()


def legend(figure: Figure, entries: dict[str, Any]) -> None:
    """Add a legend below the panels, where it hides nothing."""
    if names := [short(name) for name in entries]:
        room = int(figure.get_figwidth() * 13 / (max(map(len, names)) + 7))
        columns = math.ceil(len(names) / math.ceil(len(names) / max(room, 1)))
        figure.legend(entries.values(), names, loc="outside lower center", ncols=columns)
        figure.set_figheight(figure.get_figheight() + 0.2 * (math.ceil(len(names) / columns) - 1))


def of_a_panel(name: str, caption: str, kind: str, panel: Callable[[Any], Entries]) -> Plot:
    """A plot that is one panel across the page."""
    return Plot(name, caption, lambda figure: legend(figure, panel(strip(figure))), kind, panel)


def stacked(name: str, each: dict[str, Plot], share_scale: bool) -> Plot:
    """Several fits' plots of one kind, one above another, by the title of each."""
    first = next(iter(each.values()))

    def draw(figure: Figure) -> None:
        entries: Entries = {}
        grid = panels(figure, list(each), 1 + (len(each) > 4), 1.9, sharey=share_scale)
        for axes, plot in zip(grid, each.values(), strict=True):
            assert plot.panel
            entries |= plot.panel(axes)
        legend(figure, entries)

    return Plot(name, first.caption, draw, first.kind)


@contextlib.contextmanager
def _styled() -> Iterator[None]:
    """A glyph that the font lacks, or an axis with nothing on it, is no reason to alarm anyone."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings(action="ignore"):
        yield


def as_figure(plot: Plot, dpi: int = _NOTEBOOK_DPI) -> Figure:
    with _styled():
        FigureCanvasAgg(figure := Chart(dpi=dpi, layout="constrained"))
        plot.draw(figure)
        figure.canvas.draw()
    return figure


class Drawn(NamedTuple):
    png: bytes  # for the page
    size: tuple[int, int]  # in pixels
    is_wide: bool
    file: bytes | None  # in the format asked for


def render(plot: Plot, form: str | None) -> Drawn:
    screen, file = io.BytesIO(), io.BytesIO()
    canvas = (figure := as_figure(plot, _SCREEN_DPI)).canvas
    image = Image.frombuffer("RGBA", canvas.get_width_height(), canvas.buffer_rgba()).convert("RGB")
    if form:
        with _styled():
            figure.set_layout_engine("none")
            metadata = {"Creator": "Drawn by volsim"}
            figure.savefig(file, format=form, dpi=_PRINT_DPI, metadata=metadata)
    image.quantize(256, Image.Quantize.MEDIANCUT, dither=Image.Dither.NONE).save(screen, "png")
    width = figure.get_figwidth()
    return Drawn(screen.getvalue(), image.size, width > NARROW, file.getvalue() or None)
