"""The summary as a person reads it: the main measures, to the digits that they are known to."""

import csv
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, Any

import pyarrow.compute as pc

from volsim.cells.catalog import TRUTH_OF, cell_text, keys_of
from volsim.cells.cell import kind_of
from volsim.core.estimates import OK
from volsim.errors import worded
from volsim.fitting.summary import OWN_WARNING
from volsim.inference.backtests import ZONES
from volsim.inference.measures import COUNTS, OF_SETTINGS, RATES
from volsim.report.tables import sheet
from volsim.report.tables.sheet import Column, Sheet, measure
from volsim.results.selection import Selection
from volsim.results.solution import solution
from volsim.store.snapshot import ResultSet

_POSITIONS = ("estimate", "se", "lower", "upper", "median", "hdi_lower", "hdi_upper")
PARTIAL_RATES = (
    "Some replicates have no interval or p-value, as when an estimate is on a bound. A rate leaves "
    "them out, and its count says how many it rests on."
)

_MOST_TESTED = 20  # cells whose residual tests are shown
_WITH_ERROR = ("mean", "rmse")
_MEASURES = ("mean", "sd", "rmse", "coverage", "rejection")
_OF_A_FIT = {
    "end": (
        ("mean", "q01", "tail01", "q50", "q99", "tail99"),
        "Of a return, q01 is minus the 1% value at risk, and tail01 is minus the expected "
        "shortfall.",
    ),
    "sample": (
        ("bias", "sd", "q025", "q975"),
        "The truth is the fit's estimate, sd is the bootstrap's standard error, and q025 to q975 "
        "is its percentile interval.",
    ),
}


def _counts(table: Any, complete: bool) -> Iterator[Column]:
    stops = "target_met" in table.column_names
    if stops or not complete:
        yield from sheet.plain_column(table, "completed", ",")
    if any(table["failed"].to_pylist()):
        yield from sheet.plain_column(table, "failed", ",")
    if stops:
        yield from sheet.plain_column(table, "target_met")


def partial_counts(table: Any, name: str) -> list[str]:
    """Counts such as "246 of 300", on rows where a rate leaves out some successful replicates."""
    if name not in RATES:
        return []
    if "pairs" in table.column_names:
        wholes = table["pairs"].to_pylist()
    else:
        wholes = pc.subtract(table["completed"], table["failed"]).to_pylist()
    rows = zip(table[name].to_pylist(), table[f"{name}_count"].to_pylist(), wholes, strict=True)
    return [
        f"{n:,} of {whole:,}" if rate is not None and n < whole else "" for rate, n, whole in rows
    ]


def _with_count(table: Any, name: str, with_error: bool) -> Iterator[Column]:
    yield from measure(table, name, with_error)
    if any(counts := partial_counts(table, name)):
        yield Column(f"{name}_count", counts, True)


def _about_counts(columns: Sequence[Column]) -> list[str]:
    return [PARTIAL_RATES] * any(column.heading in COUNTS for column in columns)


def _study_columns(table: Any, chosen: Sequence[str], watched: str | None) -> Iterator[Column]:
    """A study's columns of truth and measures. `watched`, the [precision] one, shows its error."""
    truths = ("" if v is None else f"{v:.6g}" for v in table["truth"].to_pylist())
    if table["truth"].null_count < len(table) or not chosen:
        yield Column("truth", sheet.on_the_point(truths), True)
    for name in chosen or dict.fromkeys([*_MEASURES, *filter(None, [watched])]):
        yield from _with_count(table, name, name in (*_WITH_ERROR, *chosen, watched))


def _calibration_columns(table: Any) -> Iterator[Column]:
    for name in ("mean_rank", "coverage"):
        yield from measure(table, name, False)
    yield from sheet.plain_column(table, "p_value", ".4f")
    yield Column("result", ["pass" if passed else "FAIL" for passed in table["passed"].to_pylist()])


def _fit_position(table: Any, name: str) -> Iterator[str]:
    """A column of a fit's summary, rounded to the second or third digit of the standard error.

    A large Monte Carlo error leaves fewer digits. A likelihood gets three decimals.
    """
    sds, values = table["se"].to_pylist(), table[name].to_pylist()
    noises = table["mcse"].to_pylist() if "mcse" in table.column_names else [None] * len(table)
    for value, se, mcse in zip(values, sds, noises, strict=True):
        error = se and max(se / 30, mcse or 0)
        precision = error or (0.001 if name == "estimate" and abs(value or 0) > 100 else None)
        yield sheet.rounded(value, precision)


def _warnings(table: Any, firsts: Sequence[str]) -> Iterator[str]:
    """The warning beside each parameter. One about a whole fit goes on that fit's first row."""
    own, whole = (table[name].to_pylist() for name in (OWN_WARNING, "warning"))
    starts = [row for row, first in enumerate(firsts) if first]
    for start, stop in itertools.pairwise([*starts, len(table)]):
        words = [word or "" for word in own[start:stop]]
        if whole[start] and whole[start] not in words:
            words[0] = ", ".join(filter(None, [words[0], f"{whole[start]} (whole fit)"]))
        yield from words


def _fit_columns(table: Any, firsts: Sequence[str]) -> Iterator[Column]:
    for name in _POSITIONS[:4]:
        if name == "estimate" or table[name].null_count < len(table):
            yield Column(name, sheet.on_the_point(_fit_position(table, name)), True)
    forms = {"p_value": ".4f", "ess_bulk": ",.0f", "ess_tail": ",.0f", "rhat": ".3f"}
    for name, form in forms.items():
        yield from sheet.plain_column(table, name, form)
    if set(table["status"].to_pylist()) != {OK}:
        yield from sheet.plain_column(table, "status")
    if any(words := list(_warnings(table, firsts))):
        yield Column("warning", words)


def _by_line(keys: list[str], lines: dict[Any, Any], names: Iterable[str]) -> list[Column]:
    """Columns from `lines`, which maps the values of the `keys` to the numbers of each name."""
    numbers = (Column(name, [x.get(name, "") for x in lines.values()], True) for name in names)
    return [*sheet.columns_of(keys, lines), *numbers]


def _score_columns(table: Any) -> list[Column]:
    """The columns of a rolling fit's scores, with a line for each cell and step."""
    keys, lines = keys_of(table), dict[Any, Any]()
    for row in table.to_pylist():
        line = lines.setdefault((*(cell_text(row[key]) for key in keys), row["step"]), {})
        name, estimate, p_value = row["parameter"], row["estimate"], row["p_value"]
        if not (name or "").startswith("basel"):
            line |= {"step": str(row["step"] or ""), "windows": f"{row['windows'] or 0:,}"}
        of = "total " if (name or "").startswith("cumulative_") else ""
        name = name and name.removeprefix("cumulative_")
        if name in ("mse_improvement", "mae_improvement", "qlike_improvement"):
            error = 0.001 if abs(estimate or 0) < 1e4 else None
            line[name.replace("_improvement", " gain")] = sheet.rounded(estimate, error)
        elif name == "acerbi_szekely":
            line[f"{of}shortfall at {100 * row['probability']:g}%, p"] = f"{p_value:.3f}"
        elif name in ("hit_rate", "kupiec"):
            heading = f"{of}hits at {100 * row['probability']:g}% (p)"
            own = f"{estimate:.2%}" if name == "hit_rate" else f"({p_value:.3f})"
            line[heading] = f"{line.get(heading, '')} {own}".lstrip()
        elif name == "basel_hits":
            line["Basel"] = f"({estimate:.0f})"
        elif name == "basel_zone":
            line["Basel"] = f"{ZONES[int(estimate)]} {line.get('Basel', '')}".rstrip()
        elif name is None:
            line["status"] = row["status"]
    return _by_line(keys, lines, dict.fromkeys(name for line in lines.values() for name in line))


def residual_sheets(chosen: Selection) -> list[Sheet]:
    if chosen.snapshot.kind != "fit":
        return []
    table = chosen.snapshot.fits.only(chosen.rows[:_MOST_TESTED]).table("residual_tests")
    if not (tests := table["test"].unique().to_pylist()):
        return []
    keys, lines = keys_of(table, "test"), dict[tuple[str, ...], dict[str, str]]()
    for row in table.to_pylist():  # a fit stored by an earlier release can have fewer tests
        line = lines.setdefault(tuple(cell_text(row[key]) for key in keys), {})
        line[row["test"]] = "" if row["p_value"] is None else f"{row['p_value']:.4f}"
    columns = _by_line(keys, lines, tests)
    return [Sheet(columns, "Residuals: a small p-value means that some dependence is left.")]


def summary_sheet(
    job: dict[str, Any],
    table: Any,
    complete: bool,
    most_rows: int | None = None,
    measures: Sequence[str] = (),
    more: str = "",
) -> Sheet:
    """The sheet for some rows of a job's summary. `measures` replace a study's usual ones."""
    kind, rolls, remarks = kind_of(job), "rolling" in job, []
    if rolls:
        columns, remarks = _score_columns(table), ["Gains are over constant variance."]
        kinds = set(table["parameter"].to_pylist())
        if "kupiec" in kinds:
            remarks[0] += (
                " Hits exceed the value at risk, and their p is Kupiec's. That of the expected "
                "shortfall is Acerbi and Székely's."
            )
        if "basel_zone" in kinds:
            remarks[0] += " Basel's zone comes with its hits at 1% in the last 250 windows."
        if "cumulative_kupiec" in kinds:
            remarks[0] += (
                " Totals are of the loss over all the steps, and the other scores are of that "
                "step's return alone."
            )
        count = len(columns[0].cells)
        columns = [each._replace(cells=each.cells[:most_rows]) for each in columns]
    else:
        table, count = table.slice(0, most_rows), len(table)
        columns = sheet.key_columns(table)
    if kind == "study":
        watched = job.get("precision", job.get("solve", {})).get("measure")
        watched = watched if watched in table.column_names else None
        start = job["simulate"].get("start")  # of a fit's datasets, unless that is swept
        if not measures and job["simulate"]["model"] == "fit" and start:
            measures, remark = _OF_A_FIT[start]
            measures, remarks = list(dict.fromkeys([*measures, watched or measures[0]])), [remark]
        columns += [*_study_columns(table, measures, watched), *_counts(table, complete)]
        remarks += _about_counts(columns)
        if TRUTH_OF in table.column_names:
            guessed = table.filter(table[TRUTH_OF].is_valid()).select(["estimator", TRUTH_OF])
            for label, method in dict(zip(*guessed.to_pydict().values(), strict=True)).items():
                remark = f"The true values for {label} are those of the same names in {method}."
                remarks.append(remark)
    elif kind == "calibration":
        columns += [*_calibration_columns(table), *_counts(table, complete)]
    elif not rolls:
        columns += _fit_columns(table, columns[-2].cells)
        rows = table.select(["series", "parameter", "median", "se"]).to_pylist()
        if len(rivals := [x["series"] for x in rows if x["parameter"] == "aic"]) > len({*rivals}):
            how = worded("volsim compare", ".compare()")
            remarks.append(f"To rank the models, use {how}, which puts them on the same dates.")
        if medians := sorted({x["parameter"] for x in rows if x["median"] and x["se"] is None}):
            names = " and ".join(medians)
            remarks.append(f"The estimate of {names} is a median: it may have no mean.")
    if rest := count - len(columns[0].cells):
        more = more or worded("volsim show", ".summary")
        remarks.insert(0, f"{rest:,} more rows: see them with {more}")
    return Sheet(columns, remarks=remarks)


def stored_sheet(snapshot: ResultSet, table: Any, most_rows: int | None = None) -> Sheet:
    return summary_sheet(snapshot.job, table, snapshot.complete, most_rows)


def solution_sheets(snapshot: ResultSet) -> list[Sheet]:
    if not (solve := snapshot.job.get("solve")):
        return []
    table = solution(snapshot)
    *keys, setting, _, _ = table.column_names
    columns = [Column(key, list(map(cell_text, table[key].to_pylist()))) for key in keys]
    ends = zip(*(table[x].to_pylist() for x in (setting, "lower", "upper")), strict=True)
    errors = [abs((high or x or 0) - (low or x or 0)) / 40 for x, low, high in ends]
    for name in (setting, "lower", "upper"):
        columns.append(
            Column(name, list(map(sheet.rounded, table[name].to_pylist(), errors)), True)
        )
    what = f"the {solve['measure']} of {solve['parameter']} is {solve['value']:g}"
    return [
        Sheet(columns, f"The {solve['setting']} at which {what}, with a 95% Monte Carlo interval:")
    ]


def comparison_sheet(name: str, table: Any) -> Sheet:
    columns = [*sheet.key_columns(table), *sheet.plain_column(table, "pairs", ",")]
    measures = [each for each in OF_SETTINGS if each in table.column_names]
    columns += [column for each in measures for column in _with_count(table, each, True)]
    remarks = [
        "Pairs are the replicates in which both succeeded. A difference of more than two errors "
        "is unlikely to be chance. Where the null is false, rejection is power.",
        *_about_counts(columns),
    ]
    title = f"{name}: each estimator less its baseline, on the same datasets"
    if "mean" in measures:
        title = f"{name}: each setting of the process less its baseline, replicate by replicate"
    return Sheet(columns, title, remarks)


def _cells(table: Any, name: str, is_key: bool) -> Iterable[str]:
    values, names = table[name].to_pylist(), table.column_names
    if not is_key and f"{(measure := name.removesuffix('_mcse'))}_mcse" in names:
        errors = sheet.errors_of(table, measure)
        return map(sheet.rounded, values if name == measure else errors, errors)
    if not is_key and name in _POSITIONS and "se" in names:
        return _fit_position(table, name)
    values = map(sheet.for_a_spreadsheet, values)
    exact = is_key or name == "truth"
    return (f"{x:.5g}" if isinstance(x, float) and not exact else cell_text(x) for x in values)


def write_csv(table: Any, left_out: Sequence[str], file: IO[str]) -> None:
    keys, writer = keys_of(table), csv.writer(file, lineterminator="\n")
    unwanted = {name + end for name in left_out for end in ("", "_mcse", "_count")}
    names = [name for name in table.column_names if name in keys or name not in unwanted]
    writer.writerow(map(sheet.for_a_spreadsheet, names))
    writer.writerows(zip(*(_cells(table, name, name in keys) for name in names), strict=True))
