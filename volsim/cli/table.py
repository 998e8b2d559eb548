"""Plain aligned text. Nothing is wrapped or cut, so it reads the same in a pipe or a log."""

import datetime
from collections.abc import Sequence

from rich.cells import cell_len

from volsim.errors import printable

Column = tuple[str, Sequence[str], bool]
"""Its heading, its cells, and whether they align to the right."""


def print_table(columns: Sequence[Column]) -> None:
    padded = []
    for heading, cells, right in columns:
        texts = [printable(text) for text in (heading, *cells)]
        width = max(map(cell_len, texts))
        texts.insert(1, "-" * width)
        gaps = [" " * (width - cell_len(text)) for text in texts]
        padded.append([g + t if right else t + g for t, g in zip(texts, gaps, strict=True)])
    for row in zip(*padded, strict=True):
        print("  ".join(row).rstrip())


def cell_text(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    if isinstance(value, float):
        return f"{value:.10g}"
    return "" if value is None else str(value)
