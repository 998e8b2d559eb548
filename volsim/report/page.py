"""Sections become HTML that needs no script and no network."""

import base64
import html
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from volsim.errors import argument, printable
from volsim.report.figures.plots import Drawn, Plot
from volsim.report.tables.sheet import TABLE_STYLE, Sheet, as_html, as_lines, escaped

_MAX_BYTES = 9_500_000

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1a1a1a; background: #fff;
  max-width: 1100px; margin: 2em auto; padding: 0 1em; overflow-wrap: anywhere }
h1 { font-size: 1.5em } h2 { font-size: 1.25em; margin-top: 2em; border-bottom: 1px solid #ccc }
nav a { margin-right: 1em; color: #0072b2 }
section { display: grid; grid-template-columns: 1fr 1fr; gap: 1em 1.5em }
section > * { grid-column: 1 / -1; min-width: 0; margin: 0 }
section > h2 { margin-top: 1.6em }
@media (min-width: 760px) { section > figure.narrow { grid-column: auto } }
figure { break-inside: avoid } img { width: 100%; height: auto }
figcaption { font-size: 0.85em; color: #444 }
table { border-collapse: collapse; font-size: 0.85em; overflow-wrap: normal }
th { border-bottom: 1px solid #888 }
tbody tr:nth-child(even) { background: #f4f4f4 }
summary { cursor: pointer; color: #0072b2 } pre { white-space: pre-wrap; font-size: 0.85em }
.warning { border-left: 4px solid #d55e00; padding-left: 0.7em }
"""


class WarningNote(str):
    """A paragraph that must not be missed."""


class Folded(NamedTuple):
    """A block of the page that stays collapsed until its title is clicked."""

    title: str
    content: Sheet | str  # text keeps its lines


class Lines(NamedTuple):
    """Lines that keep their breaks, such as a model's equations."""

    each: Sequence[str]


Block = str | Lines | Sheet | Plot | Folded


class Section(NamedTuple):
    title: str
    blocks: Iterable[Block]


def _figure(plot: Plot, drawn: Drawn) -> str:
    source, (width, height) = base64.b64encode(drawn.png).decode(), drawn.size
    return (
        f'<figure class="{"wide" if drawn.is_wide else "narrow"}">'
        f'<img alt="{html.escape(printable(plot.caption))}" width="{width}" height="{height}" '
        f'src="data:image/png;base64,{source}"><figcaption>{escaped(plot.caption)}</figcaption></figure>'
    )


def _block(block: Block, draw: Callable[[Plot], Drawn]) -> str:
    if isinstance(block, Plot):
        return _figure(block, draw(block))
    if isinstance(block, Sheet):
        return f"<div>{as_html(block)}</div>"
    if isinstance(block, Lines):
        return as_lines(block.each)
    if isinstance(block, Folded):
        own = block.content
        content = as_html(own) if isinstance(own, Sheet) else f"<pre>{html.escape(own)}</pre>"
        return f"<details><summary>{escaped(block.title)}</summary>{content}</details>"
    return f"<p{' class=warning' if isinstance(block, WarningNote) else ''}>{escaped(block)}</p>"


def page(title: str, sections: Sequence[Section], draw: Callable[[Plot], Drawn]) -> bytes:
    """The report's HTML, within `_MAX_BYTES`. A section may use twice its share of what is left."""
    links = (f'<a href="#s{i}">{escaped(each.title)}</a>' for i, each in enumerate(sections))
    head = (
        '<!doctype html><html lang="en"><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name="generator" content="Drawn by volsim">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{html.escape(printable(title))}</title><style>{_STYLE}{TABLE_STYLE}</style>"
        f"<h1>{escaped(title)}</h1><nav>{' '.join(links)}</nav>"
    )
    pieces = [head.encode()]
    for i, section in enumerate(sections):
        pieces.append(f'<section id="s{i}"><h2>{escaped(section.title)}</h2>'.encode())
        room = 2 * (_MAX_BYTES - sum(map(len, pieces))) // (len(sections) - i + 1)
        for block in section.blocks:
            piece = _block(block, draw).encode()
            if (room := room - len(piece)) < 0:
                more = "The rest of this section is left out, to keep the page small. "
                more += f"Choose less with {argument('where')}."
                pieces.append(_block(WarningNote(more), draw).encode())
                break
            pieces.append(piece)
        pieces.append(b"</section>")
    return b"\n".join([*pieces, b"</html>\n"])
