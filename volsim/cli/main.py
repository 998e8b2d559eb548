"""The commands. Each imports what it needs, so that help and queries load neither Ray nor numba."""

import atexit
import gc
import io
import sys
from pathlib import Path
from typing import Annotated

import typer

from volsim._version import __version__
from volsim.cli import arguments as common
from volsim.cli import fitting, from_a_fit, reading, remote
from volsim.cli.arguments import Text, Texts, option, positional
from volsim.errors import InputError, RunError, as_sentence, in_a_command, suggest

app = typer.Typer(
    help="Monte Carlo studies and fits of time-series and volatility models. Try: volsim run demo",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"volsim {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


@app.command()
def run(
    job: common.Job,
    out: common.Out = None,
    assignments: common.Assignments = None,
    workers: common.Workers = None,
    address: common.Address = None,
    metrics_port: Annotated[
        int | None, option("P", "Serve Prometheus metrics on this port.")
    ] = None,
    overwrite: common.Overwrite = False,
    refresh: common.Refresh = False,
) -> None:
    """Run a job, or what is left of it, and show the summary."""
    from volsim.cli.running import run_and_show
    from volsim.engine.options import Options
    from volsim.results.jobs import load_job

    options = Options(
        out, workers, overwrite, refresh=refresh, address=address, metrics_port=metrics_port
    )
    run_and_show(load_job(job, assignments or []), options)


@app.command()
def plan(job: common.Job, assignments: common.Assignments = None) -> None:
    """Check a job, and estimate its CPU time and disk space."""
    from volsim.cli.running import print_plan
    from volsim.results.jobs import load_job

    print_plan(load_job(job, assignments or []))


@app.command("compile")
def compile_ahead(
    jobs: Annotated[Texts, positional("[JOB]...", "Only what these jobs need.")] = None,
    portable: Annotated[
        Path | None, option("DIR", "Compile into this folder, for other machines to use.")
    ] = None,
) -> None:
    """Compile the kernels now, so that no later run waits for them."""
    from volsim.engine.precompile import compile_here, compile_portably
    from volsim.results.jobs import load_job

    for job in (jobs := jobs or []):
        load_job(job, [])
    print("Compiling. For every model that takes a few minutes.", file=sys.stderr)
    if portable is None:
        print(f"The kernels are in {compile_here(jobs)}.")
    else:
        served = " and ".join(compile_portably(jobs, portable))
        print(f"The kernels for {served} are in {portable}. Set VOLSIM_PRECOMPILED to that folder.")


@app.command()
def models(name: Annotated[Text, positional("NAME", "Only this one.")] = None) -> None:
    """List the processes and methods, or describe one."""
    from volsim.cli.reference import print_models

    print_models(name)


@app.command()
def examples(name: Annotated[Text, positional("NAME", "Print this one.")] = None) -> None:
    """List the bundled jobs, or print one or its Python file."""
    from volsim.spec.source import bundled_code, bundled_jobs

    texts = {job: path.read_text("utf-8") for job, path in bundled_jobs().items()}
    if name is None:
        for job, text in texts.items():
            print(f"{job:{max(map(len, texts))}}  {text.splitlines()[0].removeprefix('# ')}")
    elif name in texts:
        print(texts[name], end="")
    elif path := bundled_code().get(name):
        print(path.read_text("utf-8"), end="")
    else:
        raise InputError(f"there is no bundled job {name}. {suggest(name, texts)}")


app.add_typer(fitting.app)
app.add_typer(from_a_fit.app)
app.add_typer(reading.app)
app.add_typer(remote.app)


def main(arguments: list[str] | None = None) -> None:
    if arguments is None:
        # Collect garbage less often. Searching the imports' objects was a fifth of a short run.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        with in_a_command():
            app(arguments, prog_name="volsim")
    except (InputError, RunError, OSError) as error:
        print(as_sentence(error), file=sys.stderr)
        sys.exit(2 if isinstance(error, InputError) else 1)
