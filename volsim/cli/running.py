"""What `run`, `fit` and `calibrate` do once they have a job, and what `plan` prints."""

from volsim.cli.showing import print_summary
from volsim.engine.driver import run_job
from volsim.engine.options import Options
from volsim.engine.plan import plan
from volsim.engine.progress import duration
from volsim.errors import RunError
from volsim.report.tables.sheet import Column, Sheet, text
from volsim.report.tables.titles import heading
from volsim.results.notes import demand_success, shortened, warnings, what_was_read
from volsim.results.selection import Selection
from volsim.spec.base import Job
from volsim.store.writer import size_text

_ROWS_SHOWN = 120


def run_and_show(job: Job, options: Options) -> None:
    try:
        snapshot = run_job(job, options)
    except KeyboardInterrupt as interrupt:
        raise RunError(str(interrupt) or "stopped by SIGINT") from None
    print_summary(Selection(snapshot), most_rows=_ROWS_SHOWN)
    demand_success(snapshot)


def print_plan(job: Job) -> None:
    by_label, total = plan(job)
    costs = [*by_label.values(), total]
    columns = [
        Column("estimator", [*by_label, "(all)"]),
        Column("method", [cost.method for cost in costs]),
        Column("cells", [f"{cost.cells:,}" for cost in costs], True),
        Column(f"{job.unit}s", [f"{cost.replicates:,}" for cost in costs], True),
        Column("rows", [f"{cost.rows:,}" for cost in costs], True),
        Column("CPU time", [duration(cost.seconds) for cost in costs], True),
        Column("disk", [size_text(cost.bytes) for cost in costs], True),
    ]
    print(text(Sheet(columns, heading(job.resolved()))))
    print("\nCPU time is a rough figure for one recent core, without start-up or compiling.")
    if job.precision:
        print("These figures are for the cap. Cells that meet the target stop sooner.")
    if job.header.solve:
        print("These figures are for the first stage. The search takes about three times as much.")
    for label, cost in by_label.items():
        if cost.failure:
            print(f"Warning: a trial of {label} failed ({cost.failure}), so its time is unknown.")
    if account := job.account():
        read = what_was_read(account.get("read", []))
        print("", *read, *shortened(warnings(account.get("warnings", []), [])), sep="\n")
