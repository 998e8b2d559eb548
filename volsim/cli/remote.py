"""The commands that talk to a cluster's Jobs API."""

import shlex
import sys
from typing import Annotated

import typer

from volsim.cli import arguments as common
from volsim.cli.arguments import Text, flag, option, positional
from volsim.errors import InputError, RunError

app = typer.Typer()

Address = Annotated[
    str,
    typer.Option(
        metavar="URL",
        envvar="RAY_API_SERVER_ADDRESS",
        help="The cluster's dashboard, such as http://127.0.0.1:8265.",
    ),
]
JobId = Annotated[str, positional("ID", "What submit printed.")]


@app.command()
def submit(
    job: common.Job,
    address: Address,
    out: Annotated[str, option("URI", "An s3:// URI, or an absolute path on the head.")],
    assignments: common.Assignments = None,
    workers: Annotated[
        int | None, option("N", "The most actors to use. Default: no limit.")
    ] = None,
    overwrite: common.Overwrite = False,
    refresh: common.Refresh = False,
    wait: Annotated[bool, flag("--wait", "Follow the log until the job ends.")] = False,
) -> None:
    """Check a job, start it on a Ray cluster, and print its id."""
    from volsim.engine.client import Client, Unreachable
    from volsim.engine.options import Options
    from volsim.results.jobs import load_job

    options = Options(out, workers, overwrite, refresh=refresh, address=address)
    client, name = Client.submit(load_job(job, assignments or []), options)
    where = f"{name} --address {shlex.quote(client.url)}"
    try:
        status = client.await_start(name)
        if status.exit_code == 2:
            raise InputError(status.detail)
        print(name, flush=True)
        if wait and status.state != "failed":
            for text in client.follow(name):
                print(text, end="", file=sys.stderr, flush=True)
            status = client.status(name)
    except Unreachable as error:
        raise RunError(f"{error}. The job may still be running: volsim status {where}") from None
    except KeyboardInterrupt:
        raise RunError(f"the job goes on. To stop it: volsim cancel {where}") from None
    if not status.ended:
        print(f"To follow it: volsim logs --follow {where}", file=sys.stderr)
    elif status.state != "succeeded":
        raise RunError(f"{name} {status.state}: {status.detail}")


@app.command()
def status(
    address: Address, name: Annotated[Text, positional("ID", "Only this job.")] = None
) -> None:
    """Show the state and progress of submitted jobs."""
    from volsim.engine.client import Client
    from volsim.report.tables.sheet import Column, Sheet, text

    client = Client(address)
    if name is not None:
        client.require(name)
    jobs = client.statuses() if name is None else [client.status(name)]
    headings = {"id": "id", "state": "state", "out": "out", "progress": "detail"}
    columns = [Column(h, [getattr(job, field) for job in jobs]) for h, field in headings.items()]
    print(text(Sheet(columns)))


@app.command()
def logs(
    name: JobId,
    address: Address,
    follow: Annotated[bool, flag("--follow", "Keep printing until it ends.")] = False,
) -> None:
    """Print the log of a submitted job."""
    from volsim.engine.client import Client

    client = Client(address)
    client.require(name)
    for text in client.follow(name) if follow else [client.log(name)]:
        print(text, end="", flush=True)


@app.command()
def cancel(name: JobId, address: Address) -> None:
    """Stop a submitted job. Its finished work is kept, and submitting it again resumes it."""
    from volsim.engine.client import Client

    client = Client(address)
    client.require(name)
    ended = client.cancel(name)
    if not ended.ended:
        raise RunError(f"{name} was asked to stop, but is still {ended.state}")
    print(f"{name} has {ended.state}.", file=sys.stderr)
