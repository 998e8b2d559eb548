"""The commands that need no job file: `fit` and `calibrate`."""

import contextlib
from typing import Annotated

import typer

from volsim.cli import arguments as common
from volsim.cli.arguments import Text, Texts, option, positional

app = typer.Typer()

_TRANSFORMS = "none (default), log_returns, simple_returns, diff or log."
_PERIODS = "Take the last price or the total return of each day, week, month, quarter or year."
_FIT_KEYS = "A setting of the method, or seed, data.KEY or rolling.KEY."
_CALIBRATE_KEYS = (
    "A setting of the method, or replicates, seed, calibrate.n or calibrate.regressors."
)


@app.command()
def fit(
    file: Annotated[str, positional("FILE", "CSV, text, Excel, Parquet or Stata.")],
    method: Annotated[str, option("M", "See volsim models.", "--method")],
    columns: Annotated[
        Texts, option("C", "A series to fit. Default: every one.", "--column")
    ] = None,
    regressors: Annotated[
        Texts, option("C", "A further column. The first is number 2.", "--regressor")
    ] = None,
    transform: Annotated[Text, option("T", _TRANSFORMS, "--transform")] = None,
    start: Annotated[Text, option("DATE", "The first year, month or day.", "--from")] = None,
    end: Annotated[Text, option("DATE", "The last one.", "--to")] = None,
    resample: Annotated[Text, option("PERIOD", _PERIODS, "--resample")] = None,
    assignments: Annotated[Texts, option("KEY=VALUE", _FIT_KEYS, "--set")] = None,
    out: common.Out = None,
    workers: common.Workers = None,
    overwrite: common.Overwrite = False,
    refresh: common.Refresh = False,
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
        # The other process starts during these imports.
        from volsim.cli.running import run_and_show
        from volsim.engine.options import Options
        from volsim.results.jobs import OPEN_FIT
        from volsim.spec.shorthand import fit_command

        job = fit_command(file, method, given, assignments or [], OPEN_FIT)
        run_and_show(job, Options(out, workers, overwrite, refresh=refresh))


@app.command()
def calibrate(
    method: Annotated[str, positional("METHOD", "A Bayesian method.")],
    assignments: Annotated[Texts, option("KEY=VALUE", _CALIBRATE_KEYS, "--set")] = None,
    out: common.Out = None,
    workers: common.Workers = None,
    address: common.Address = None,
    overwrite: common.Overwrite = False,
    refresh: common.Refresh = False,
) -> None:
    """Test a sampler on datasets simulated from its own priors. Exits 1 if it fails."""
    from volsim.cli.running import run_and_show
    from volsim.engine.options import Options
    from volsim.spec.shorthand import calibrate_command

    job = calibrate_command(method, assignments or [])
    run_and_show(job, Options(out, workers, overwrite, refresh=refresh, address=address))
