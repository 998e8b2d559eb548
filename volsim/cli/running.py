"""What `run`, `fit` and `calibrate` do once they have a job."""

from typing import TYPE_CHECKING

from volsim.errors import RunError

if TYPE_CHECKING:
    from volsim.engine.options import Options
    from volsim.spec.base import Job

_ROWS_SHOWN = 120


def run_and_show(job: "Job", options: "Options") -> None:
    from volsim.cli.showing import print_summary
    from volsim.engine.driver import run_job
    from volsim.results.notes import demand_success
    from volsim.results.selection import Selection

    try:
        snapshot = run_job(job, options)
    except KeyboardInterrupt as interrupt:
        raise RunError(str(interrupt) or "stopped by SIGINT") from None
    print_summary(Selection(snapshot), most_rows=_ROWS_SHOWN)
    demand_success(snapshot)
