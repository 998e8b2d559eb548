"""The commands that read a results folder."""

import os
import sys
from typing import Annotated, Any, Literal

import typer

from volsim.cli import arguments as common
from volsim.cli.arguments import Text, Texts, flag, option, positional
from volsim.errors import InputError

app = typer.Typer()

RowFormat = Literal["table", "csv", "json"]
FigureFormat = Literal["png", "pdf"]


def _repeated(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=f"{text} Can be repeated.")


@app.command()
def show(
    folder: common.Folder,
    form: common.Form = "table",
    where: common.Conditions = None,
    measures: Annotated[Texts, _repeated("--measure", "M", "Such as bias or q50.")] = None,
    rows: Annotated[
        Texts, _repeated("--rows", "KEY", "Make a wide table, with this down its side.")
    ] = None,
    columns: Annotated[
        Texts, _repeated("--columns", "KEY", "Make a wide table, with this across.")
    ] = None,
    significance: Annotated[
        list[float] | None, _repeated("--significance", "A", "A level for rejection rates.")
    ] = None,
    null: Annotated[
        Texts, _repeated("--null", "KEY=VALUE", "Where the null holds, for size_adjusted_power.")
    ] = None,
    errors: Annotated[bool, flag("--errors/--no-errors", "Whether a wide table has them.")] = True,
    digits: Annotated[int | None, option("N", "The decimals of a wide table.")] = None,
) -> None:
    """Show the summary of a run. It need not be finished. Digits go as far as errors support."""
    from volsim.cli.showing import print_summary, print_wide, select
    from volsim.results.further import is_further
    from volsim.results.selection import parse
    from volsim.results.wide import wide

    chosen, measures = select(folder, where), measures or []
    is_wide = rows or columns or significance or null or any(map(is_further, measures))
    if is_wide or not errors or digits is not None:
        down, across = (
            [x.strip() for x in ",".join(k).split(",")] if k else None for k in (rows, columns)
        )
        at_null = parse(null or [], "--null")
        chosen = chosen if form == "csv" else chosen.for_people()
        table = wide(chosen, measures, down, across, significance or None, at_null)
        print_wide(chosen, table, form, errors, digits)
    else:
        print_summary(chosen, form, measures)


@app.command()
def compare(
    folder: common.Folder,
    baseline: Annotated[
        Texts,
        _repeated(
            "--baseline", "LABEL", "Compare with this one only, or with the process at KEY=VALUE."
        ),
    ] = None,
    form: common.Form = "table",
    where: common.Conditions = None,
) -> None:
    """Compare estimators. A study's in pairs, a rolling fit's by their losses, others by aic."""
    from volsim.cli.showing import print_comparison, select

    print_comparison(select(folder, where), baseline or [], form)


@app.command()
def report(
    folder: common.Folder,
    out: Annotated[Text, option("FILE", "Default: DIR/report.html.")] = None,
    figures: Annotated[
        FigureFormat | None, typer.Option(help="Also save each figure, in figures/ beside it.")
    ] = None,
    against: Annotated[
        Text, option("SETTING", "A study's x axis. Default: the longest sweep.")
    ] = None,
    where: common.Conditions = None,
    overwrite: common.Replace = False,
) -> None:
    """Write the results as one web page, with figures."""
    from volsim.cli.showing import select
    from volsim.report.writing import write_report

    print(write_report(select(folder, where), out, figures, against, overwrite)[0])


@app.command()
def replay(
    folder: common.Folder,
    replicate: Annotated[int | None, option("I", "They count from 0.")] = None,
    failed: Annotated[bool, flag("--failed", "The first that failed.")] = False,
    estimator: Annotated[Text, option("LABEL", "Its estimator.")] = None,
    where: common.Conditions = None,
    out: Annotated[Text, option("FILE", "For its data. Default: in DIR/replays.")] = None,
    overwrite: common.Replace = False,
    trust: Annotated[bool, flag("--trust", "Run the Python files that lie inside DIR.")] = False,
) -> None:
    """Run one replicate again in this process. Its data are saved, and any traceback shown."""
    from volsim.plugins.threads import ONE_THREAD

    if "numpy" not in sys.modules:
        os.environ.update(ONE_THREAD)
    from volsim.cli.datasets import replay
    from volsim.cli.showing import select

    if (replicate is None) != failed:
        raise InputError("give either --replicate I or --failed")
    label = [] if estimator is None else [f"estimator={estimator}"]
    replay(select(folder, [*label, *(where or [])]), replicate, out, overwrite, trust)


@app.command()
def prune(
    folder: common.Folder, yes: Annotated[bool, flag("--yes", "Delete them.")] = False
) -> None:
    """List or delete the results that a folder's job does not use."""
    from volsim.errors import printable
    from volsim.report.tables.sheet import Column, Sheet, text
    from volsim.store.backends.local import open_folder
    from volsim.store.pruning import Unused, prune

    unused, files = prune(open_folder(folder), yes)
    if unused:
        words, counts = Unused._fields[:3], Unused._fields[3:]
        columns = [Column(name, [getattr(x, name) for x in unused]) for name in words]
        for name in counts:
            columns.append(Column(name, [f"{getattr(x, name):,}" for x in unused], True))
        print(text(Sheet(columns)))
    for name in files:
        print(f"{printable(name)} is the copy of a file that the job does not read.")
    if not (unused or files):
        print("The folder's job uses all that is stored.")
    else:
        print("These are deleted." if yes else "To delete these, add --yes.")


@app.command()
def query(
    folder: common.Folder,
    sql: Annotated[str, positional("SQL", "A query in DuckDB's SQL.")],
    form: Annotated[RowFormat, typer.Option("--format", help="How to print the rows.")] = "table",
) -> None:
    """Query the results in SQL. The tables are summary, estimates, and those of a fit."""
    from volsim.cli.rows import print_result
    from volsim.results.notes import about_missing_files
    from volsim.results.query import execute
    from volsim.store.backends.local import open_folder
    from volsim.store.snapshot import Snapshot

    snapshot = Snapshot(open_folder(folder))
    with execute(snapshot, sql) as result:
        print_result(result, form)
    sys.stderr.writelines(f"{line}\n" for line in about_missing_files(snapshot))
    if not snapshot.complete:
        print("Incomplete: this covers the work that is stored so far.", file=sys.stderr)
