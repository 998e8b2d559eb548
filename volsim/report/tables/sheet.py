"""A table of text: its rounding, and its layout as text, Markdown, LaTeX or HTML."""

import html
import itertools
import math
import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

from rich.cells import cell_len, set_cell_size

from volsim.cells.catalog import cell_text, keys_of
from volsim.errors import printable

_FORMULA = ("=", "+", "-", "@", "\t", "\r")
_MARKDOWN = re.compile(r"[\\`*\[\]<>|&~$#!]|(?<![^\W_])_|_(?![^\W_])|(?<=\w):(?=/)|(?<=www)\.|@")
_SIGNS = {"\\": "backslash", "~": "asciitilde", "^": "asciicircum", "<": "less", ">": "greater"}
_LATEX = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {sign: f"{{{sign}}}" for sign in "[]*"}  # after a line break these would be its options
    | {sign: f"\\text{name}{{}}" for sign, name in _SIGNS.items()}
    | {'"': "''", "|": r"\textbar{}"}
)


class Column(NamedTuple):
    heading: str
    cells: Sequence[str]
    numeric: bool = False


class Sheet(NamedTuple):
    columns: Sequence[Column]
    title: str = ""
    remarks: Sequence[str] = ()
    preface: Sequence[str] = ()  # lines under the title, which keep their indentation
    spans: Sequence[Sequence[tuple[str, int]]] = ()
    """Rows of headings above the columns' own. Each heading comes with its number of columns."""


def rounded(value: float | None, error: float | None) -> str:
    """The value down to the first significant digit of its error."""
    if value is None:
        return ""
    if not (error and math.isfinite(error) and math.isfinite(value)):
        return f"{value:.4g}"
    place = math.floor(math.log10(float(f"{error:.0e}")))
    if -7 <= place <= 3 and abs(value) < 1e9:
        return f"{round(value, -place):z.{max(-place, 0)}f}"
    digits = math.floor(math.log10(abs(value))) - place if value else 0
    return f"{value:.{min(max(digits, 0), 15)}e}"


def on_the_point(numbers: Iterable[str]) -> list[str]:
    """Pad formatted numbers so that their decimal points line up."""
    texts = list(numbers)
    tails = [len(text) - len(text.partition(".")[0]) for text in texts]
    longest = max(tails, default=0)
    return [text + " " * (longest - tail) for text, tail in zip(texts, tails, strict=True)]


def errors_of(table: Any, name: str) -> list[float | None]:
    """The Monte Carlo errors of a measure, with zero for any that is only rounding error."""
    pairs = zip(table[name].to_pylist(), table[f"{name}_mcse"].to_pylist(), strict=True)
    return [0.0 if error and error < 1e-14 * abs(value or 0) else error for value, error in pairs]


def measure(table: Any, name: str, with_error: bool) -> list[Column]:
    """A measure's column, rounded by its error, or an empty list if it is null throughout."""
    if table[name].null_count == len(table):
        return []
    errors = errors_of(table, name)
    values = on_the_point(map(rounded, table[name].to_pylist(), errors))
    if not with_error:
        return [Column(name, values, True)]
    brackets = ["" if error is None else f" ({rounded(error, error)})" for error in errors]
    width = max(map(len, brackets))
    cells = [value + bracket.ljust(width) for value, bracket in zip(values, brackets, strict=True)]
    return [Column(f"{name} (mcse)", cells, True)]


def plain_column(table: Any, name: str, form: str = "") -> list[Column]:
    """A column in the format `form`, or else as text. The list is empty if it has no values."""
    values = table[name].to_pylist()
    texts = [format(x, form) if form and x is not None else cell_text(x) for x in values]
    return [Column(name, texts, bool(form))] if any(texts) else []


def columns_of(headings: Sequence[str], rows: Collection[Sequence[str]]) -> list[Column]:
    return [Column(heading, [row[i] for row in rows]) for i, heading in enumerate(headings)]


def key_columns(table: Any) -> list[Column]:
    """The columns that name each row. A cell's settings and label are on its first row only."""
    keys = keys_of(table)
    rows = list(zip(*(map(cell_text, table[name].to_pylist()) for name in keys), strict=True))
    rows = [("",) * len(keys) if i and row == rows[i - 1] else row for i, row in enumerate(rows)]
    parameters = [name or "" for name in table["parameter"].to_pylist()]
    return [*columns_of(keys, rows), Column("parameter", parameters)]


def for_a_spreadsheet(value: Any) -> Any:
    """Quote text that a spreadsheet would otherwise run as a formula. Other values are kept."""
    return f"'{value}" if isinstance(value, str) and value.startswith(_FORMULA) else value


def _aligned(columns: Sequence[Column]) -> list[tuple[str, ...]]:
    """The row of headings and then the other rows, padded so that the columns line up."""
    padded = []
    for heading, cells, numeric in columns:
        texts = [printable(text) for text in (heading, *cells)]
        width = max(map(cell_len, texts))
        gaps = [" " * (width - cell_len(text)) for text in texts]
        padded.append([g + t if numeric else t + g for t, g in zip(texts, gaps, strict=True)])
    return list(zip(*padded, strict=True))


def _paragraphs(*texts: str) -> str:
    return "\n\n".join(filter(None, texts))


def _placed(spans: Sequence[tuple[str, int]]) -> Iterator[tuple[str, int, int]]:
    """Each heading of a row, with its first column and the one after its last."""
    ends = itertools.accumulate(count for _, count in spans)
    return ((words, end - count, end) for (words, count), end in zip(spans, ends, strict=True))


def _widened(sheet: Sheet) -> list[Column]:
    """The columns, with headings padded so that each heading above them has room."""
    columns = list(sheet.columns)
    for words, first, stop in (each for row in sheet.spans for each in _placed(row)):
        *_, last = head = _aligned(columns[first:stop])[0]
        lack = " " * (cell_len(printable(words)) - cell_len("  ".join(head)))
        columns[stop - 1] = columns[stop - 1]._replace(heading=lack + last)
    return columns


def text(sheet: Sheet) -> str:
    """A sheet as plain text. Nothing is wrapped or cut, so it reads the same in a pipe or a log."""
    head, *rows = _aligned(_widened(sheet))
    rule, above = tuple("-" * cell_len(heading) for heading in head), list[Sequence[str]]()
    for row in sheet.spans:
        own = [(printable(x), len("  ".join(rule[a:b]))) for x, a, b in _placed(row)]
        above.append([" " * ((size - cell_len(x)) // 2) + x for x, size in own])
        above[-1] = [set_cell_size(x, size) for x, (_, size) in zip(above[-1], own, strict=True)]
        above.append([("-" if x else " ") * size for x, size in own])
    table = "\n".join("  ".join(row).rstrip() for row in (*above, head, rule, *rows))
    top = "\n".join(filter(None, [sheet.title, *map(printable, sheet.preface)]))
    return _paragraphs(top, table, *sheet.remarks)


def flattened(sheet: Sheet) -> list[Column]:
    """The columns, each with the headings above it as part of its own."""
    above = [[words for words, count in row for _ in range(count)] for row in sheet.spans]
    return [
        column._replace(heading=", ".join(filter(None, [*words, column.heading])))
        for column, *words in zip(sheet.columns, *above, strict=True)
    ]


def _in_markdown(words: str) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", printable(words))


def markdown(sheet: Sheet) -> str:
    columns = [
        Column(_in_markdown(heading), list(map(_in_markdown, cells)), numeric)
        for heading, cells, numeric in flattened(sheet)
    ]
    head, *rows = _aligned(columns)
    rule = tuple(
        "-" * max(cell_len(heading) - 1, 1) + (":" if column.numeric else "-")
        for heading, column in zip(head, columns, strict=True)
    )
    table = "\n".join(f"| {' | '.join(row)} |" for row in (head, rule, *rows))
    above = (_in_markdown(line.strip()) for line in (sheet.title, *sheet.preface))
    return _paragraphs(*above, table, *map(_in_markdown, sheet.remarks))


def _latex_cells(column: Column) -> Iterator[str]:
    """Where errors stand under their values, blank space keeps the decimal points in line."""
    has_errors = column.numeric and any(cell.startswith("(") for cell in column.cells)
    for cell in column.cells:
        gap, is_value = len(cell) - len(cell.rstrip()), not cell.startswith("(")
        room = "0" * (gap - is_value) + (")" if is_value else "")
        overhang = rf"\phantom{{{room}}}" if has_errors and room and cell.strip() else ""
        words = printable(" ".join(cell.split()) if column.numeric else cell).translate(_LATEX)
        if column.numeric:
            in_powers = re.sub(r"e\+?(-?)0*(\d+)", r"$\\times10^{\1\2}$", words)
            words = in_powers.replace("inf", r"$\infty$")
        yield re.sub(r"^-(?=[\d$])", "$-$", words).replace("$-$$", "$-") + overhang


def latex(sheet: Sheet) -> str:
    """A sheet as a LaTeX tabular, with the rules of the booktabs package."""
    columns = [
        Column(printable(each.heading).translate(_LATEX), list(_latex_cells(each)), each.numeric)
        for each in sheet.columns
    ]
    head, *rows = (" & ".join(row) + r" \\" for row in _aligned(columns))
    sides = "".join("lr"[column.numeric] for column in columns)
    lines = (sheet.title, *sheet.preface, *sheet.remarks)
    comments, above = [f"% {printable(line)}" for line in lines if line], []
    for row in sheet.spans:
        cells = (rf"\multicolumn{{{n}}}{{c}}{{{printable(x).translate(_LATEX)}}}" for x, n in row)
        rules = (rf"\cmidrule(lr){{{a + 1}-{b}}}" for x, a, b in _placed(row) if x)
        above += [" & ".join(cells) + r" \\", " ".join(rules)]
    opening = [rf"\begin{{tabular}}{{{sides}}}", r"\toprule", *above, head, r"\midrule"]
    return "\n".join([*comments, *opening, *rows, r"\bottomrule", r"\end{tabular}"])


def escaped(words: str) -> str:
    """Escape text for HTML, and keep a notebook from reading two dollar signs as mathematics."""
    return html.escape(printable(words)).replace("$", "<span>$</span>")


def as_html(sheet: Sheet) -> str:
    def row(tag: str, cells: Sequence[str]) -> str:
        pieces = (
            f'<{tag} class="{"number" if column.numeric else "word"}">{escaped(cell)}</{tag}>'
            for cell, column in zip(cells, sheet.columns, strict=True)
        )
        return f"<tr>{''.join(pieces)}</tr>"

    def spanning(words: str, count: int) -> str:
        return f'<th class="{"span" if words else "gap"}" colspan="{count}">{escaped(words)}</th>'

    head = "".join(f"<tr>{''.join(itertools.starmap(spanning, x))}</tr>" for x in sheet.spans)
    head += row("th", [column.heading for column in sheet.columns])
    rows = zip(*(column.cells for column in sheet.columns), strict=True)
    body = "\n".join(row("td", cells) for cells in rows)
    table = f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"
    table = f'<div class="volsim-table">{table}</div>'
    lines = [f"<p>{escaped(line)}</p>" if line else "" for line in (sheet.title, *sheet.remarks)]
    return "".join([lines[0], as_lines(sheet.preface), table, *lines[1:]])


def as_lines(lines: Sequence[str]) -> str:
    """Lines that keep their breaks and their indentation, as HTML."""
    content = "\n".join(map(escaped, lines))
    return f'<p class="volsim-lines">{content}</p>' if lines else ""


TABLE_STYLE = """
.volsim-table { overflow-x: auto }
.volsim-table th, .volsim-table td { padding: 0.1em 0.7em }
.volsim-lines { white-space: pre-wrap }
.volsim-table .span { text-align: center } .volsim-table th.gap { border: none }
.volsim-table .word { text-align: left }
.volsim-table .number { text-align: right; white-space: pre }
.volsim-table td.number { font-family: ui-monospace, monospace }
"""

FORMATS = {"table": text, "markdown": markdown, "latex": latex}
