"""Open a results folder, and print its summary or a comparison."""

import shlex
import sys
from collections.abc import Sequence

from volsim.errors import InputError, brief, suggest
from volsim.inference.measures import MEASURES
from volsim.report.tables import summaries
from volsim.report.tables.of_fits import comparison_of_fits, digest_sheet
from volsim.report.tables.sheet import FORMATS
from volsim.report.tables.titles import heading, models_of, titled
from volsim.report.tables.wide import as_text
from volsim.results.comparison import compare
from volsim.results.notes import about_missing_files, notes, shortened
from volsim.results.selection import Selection, parse
from volsim.results.wide import Wide
from volsim.store.backends.local import open_folder
from volsim.store.snapshot import Snapshot


def select(folder: str, conditions: list[str] | None) -> Selection:
    return Selection(Snapshot(open_folder(folder)), parse(conditions or []))


def open_fits(folder: str, conditions: list[str] | None) -> Snapshot:
    (snapshot := Snapshot(open_folder(folder))).demand_a_fit()
    sys.stderr.writelines(f"{line}\n" for line in about_missing_files(snapshot))
    return snapshot.only(Selection(snapshot, parse(conditions)).rows) if conditions else snapshot


def _print_notes(chosen: Selection) -> None:
    sys.stdout.flush()
    for line in shortened(notes(chosen.snapshot)):
        print(line, file=sys.stderr)
    if chosen.snapshot.kind == "study" and any(chosen.summary["failed"].to_pylist()):
        folder = shlex.quote(str(chosen.snapshot.folder))
        print(f"To see a failure again: volsim replay {folder} --failed", file=sys.stderr)


def print_summary(
    chosen: Selection,
    form: str = "table",
    measures: Sequence[str] = (),
    most_rows: int | None = None,
) -> None:
    snapshot, job = chosen.snapshot, chosen.snapshot.job
    more = f"volsim show {shlex.quote(str(snapshot.folder))}"
    if measures and snapshot.kind != "study":
        raise InputError(f"--measure is for a study, and this is a {snapshot.kind}")
    for name in (name for name in measures if name not in MEASURES):
        raise InputError(f"there is no measure {brief(name)}. {suggest(name, MEASURES)}")
    if form == "csv":
        left_out = [x for x in MEASURES if measures and x not in measures]
        summaries.write_csv(chosen.summary, left_out, sys.stdout)
    elif most_rows and (digest := digest_sheet(job, chosen.summary, most_rows, more)):
        print(FORMATS[form](titled(digest, job, models_of(chosen))))
    else:
        table, is_complete = chosen.for_people().summary, snapshot.complete
        first = summaries.summary_sheet(job, table, is_complete, most_rows, measures, more)
        first = titled(first, job, models_of(chosen))
        others = *summaries.residual_sheets(chosen), *summaries.solution_sheets(snapshot)
        print("\n\n".join(map(FORMATS[form], [first, *others])))
    _print_notes(chosen)


def print_wide(chosen: Selection, table: Wide, form: str, errors: bool, digits: int | None) -> None:
    title = heading(chosen.snapshot.job, models_of(chosen))
    print(as_text(table, form, title, errors, digits))
    _print_notes(chosen)


def print_comparison(chosen: Selection, baselines: list[str], form: str) -> None:
    labels = chosen.snapshot.catalog["estimator"].to_pylist()
    is_label = len(baselines) == 1 and (baselines[0] in labels or "=" not in baselines[0])
    table = compare(chosen, baselines[0] if is_label else parse(baselines, "--baseline") or None)
    if form == "csv":
        summaries.write_csv(table, [], sys.stdout)
    else:
        sheet = comparison_of_fits if chosen.snapshot.kind == "fit" else summaries.comparison_sheet
        print(FORMATS[form](sheet(chosen.snapshot.job["name"], table)))
    _print_notes(chosen)
