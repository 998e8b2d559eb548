"""What `volsim plan` prints."""

from volsim.cli.summary import heading
from volsim.cli.table import print_table
from volsim.engine.plan import plan
from volsim.engine.progress import duration
from volsim.results.notes import shortened, warnings
from volsim.results.store import size_text
from volsim.spec.base import Job


def print_plan(job: Job) -> None:
    by_label, total = plan(job)
    costs = [*by_label.values(), total]
    print(heading(job.resolved()), end="\n\n")
    print_table(
        [
            ("estimator", [*by_label, "(all)"], False),
            ("method", [cost.method for cost in costs], False),
            ("cells", [f"{cost.cells:,}" for cost in costs], True),
            (f"{job.unit}s", [f"{cost.replicates:,}" for cost in costs], True),
            ("rows", [f"{cost.rows:,}" for cost in costs], True),
            ("CPU time", [duration(cost.seconds) for cost in costs], True),
            ("disk", [size_text(cost.bytes) for cost in costs], True),
        ]
    )
    print("\nCPU time is a rough figure for one recent core, without start-up or compiling.")
    if account := job.account():
        lines = [f"{line}." for line in account["read"]]
        print("", *shortened(lines), *shortened(warnings(account["warnings"], [])), sep="\n")
