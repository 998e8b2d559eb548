"""What `volsim plan` prints."""

from volsim.cli.table import print_table
from volsim.engine.plan import plan
from volsim.engine.progress import duration
from volsim.results.store import size_text
from volsim.spec.job import Job


def print_plan(job: Job) -> None:
    by_label, total = plan(job)
    costs = [*by_label.values(), total]
    model = job.process.variants[0].name
    print(f"{job.name}: {job.header.replicates:,} replicates of {model} in each cell\n")
    print_table(
        [
            ("estimator", [*by_label, "(all)"], False),
            ("method", [cost.method for cost in costs], False),
            ("cells", [f"{cost.cells:,}" for cost in costs], True),
            ("replicates", [f"{cost.replicates:,}" for cost in costs], True),
            ("rows", [f"{cost.rows:,}" for cost in costs], True),
            ("CPU time", [duration(cost.seconds) for cost in costs], True),
            ("disk", [size_text(cost.bytes) for cost in costs], True),
        ]
    )
    print("\nCPU time is a rough figure for one recent core, without start-up or compiling.")
