"""The commands that need no job file."""

import contextlib
from typing import Annotated, Any

import typer

from volsim.cli.arguments import Address, Out, Overwrite, Refresh, Workers
from volsim.cli.running import run_and_show

app = typer.Typer()


def _option(name: str, metavar: str, text: str) -> Any:
    return typer.Option(name, metavar=metavar, help=text)


_TRANSFORMS = "none (default), log_returns, simple_returns, diff or log."
_PERIODS = "Take the last price or the total return of each day, week, month, quarter or year."
_FIT_KEYS = "A setting of the method, or seed, data.KEY or rolling.KEY."
_CALIBRATE_KEYS = (
    "A setting of the method, or replicates, seed, calibrate.n or calibrate.regressors."
)


@app.command()
def fit(
    file: Annotated[
        str, typer.Argument(metavar="FILE", help="CSV, text, Excel, Parquet or Stata.")
    ],
    method: Annotated[str, _option("--method", "M", "See volsim models.")],
    columns: Annotated[
        list[str] | None, _option("--column", "C", "A series to fit. Default: every one.")
    ] = None,
    regressors: Annotated[
        list[str] | None, _option("--regressor", "C", "A further column. The first is number 2.")
    ] = None,
    transform: Annotated[str | None, _option("--transform", "T", _TRANSFORMS)] = None,
    start: Annotated[str | None, _option("--from", "DATE", "The first year, month or day.")] = None,
    end: Annotated[str | None, _option("--to", "DATE", "The last one.")] = None,
    resample: Annotated[str | None, _option("--resample", "PERIOD", _PERIODS)] = None,
    assignments: Annotated[list[str] | None, _option("--set", "KEY=VALUE", _FIT_KEYS)] = None,
    out: Out = None,
    workers: Workers = None,
    overwrite: Overwrite = False,
    refresh: Refresh = False,
) -> None:
    """Fit a method to the series in a file, and show the summary."""
    from volsim.engine.precompile import compiling_the_tables

    data = {
        "columns": columns,
        "regressors": regressors,
        "transform": transform,
        "start_date": start,
        "end_date": end,
        "resample": resample,
    }
    given = {name: value for name, value in data.items() if value is not None}
    with compiling_the_tables() if workers is None else contextlib.nullcontext():
        from volsim.engine.options import Options  # the other process starts during these imports
        from volsim.spec.shorthand import fit_command

        job = fit_command(file, method, given, assignments or [])
        run_and_show(job, Options(out, workers, overwrite, refresh=refresh))


@app.command()
def calibrate(
    method: Annotated[str, typer.Argument(metavar="METHOD", help="A Bayesian method.")],
    assignments: Annotated[list[str] | None, _option("--set", "KEY=VALUE", _CALIBRATE_KEYS)] = None,
    out: Out = None,
    workers: Workers = None,
    address: Address = None,
    overwrite: Overwrite = False,
    refresh: Refresh = False,
) -> None:
    """Test a sampler on datasets simulated from its own priors. Exits 1 if it fails."""
    from volsim.engine.options import Options
    from volsim.spec.shorthand import calibrate_command

    job = calibrate_command(method, assignments or [])
    run_and_show(job, Options(out, workers, overwrite, refresh=refresh, address=address))
