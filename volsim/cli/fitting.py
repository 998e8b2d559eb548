"""The commands that need no job file: those that fit, and those that go on from a stored fit."""

import contextlib
import sys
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
        from volsim.spec.shorthand import fit_command

        job = fit_command(file, method, given, assignments or [])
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


SeedOption = Annotated[int, option("N", "The seed of the random draws.")]
Horizon = Annotated[int | None, option("H", "The number of steps.")]
Paths = Annotated[int | None, option("N", "The number of simulated paths.")]
Regressors = Annotated[Text, option("FILE", "Their future values, with a row for each step.")]


@app.command()
def simulate(
    folder: common.Folder,
    paths: Paths = None,
    horizon: Horizon = None,
    seed: SeedOption = 1,
    shocks: Annotated[
        str, option("KIND", "model, residuals, or a file with a row for each path.")
    ] = "model",
    regressors: Regressors = None,
    where: common.Conditions = None,
    out: Annotated[
        Text, option("FILE", "A .parquet or .csv file. Default: DIR/scenarios.parquet.")
    ] = None,
    overwrite: common.Replace = False,
) -> None:
    """Simulate paths from the last date of a fit, and save them. By default 10,000 of 10 steps."""
    from volsim.cli.datasets import simulate_and_save
    from volsim.cli.showing import open_fits

    sizes = paths, horizon, seed
    simulate_and_save(open_fits(folder, where), sizes, shocks, regressors, out, overwrite)


@app.command()
def forecast(
    folder: common.Folder,
    horizon: Horizon = None,
    paths: Paths = None,
    regressors: Regressors = None,
    where: common.Conditions = None,
    form: common.Form = "table",
) -> None:
    """Forecast again from a fit. It can take another horizon, or future regressors."""
    from volsim.cli.rows import print_csv
    from volsim.cli.showing import open_fits
    from volsim.fitting import forecasting
    from volsim.report.tables.of_fits import forecast_sheet
    from volsim.report.tables.sheet import FORMATS
    from volsim.results.notes import shortened

    settings = {"horizon": horizon, "paths": paths}
    table, warnings = forecasting.forecast(open_fits(folder, where).fits, regressors, settings)
    if form == "csv":
        print_csv(table.column_names, (row.values() for row in table.to_pylist()))
    else:
        print(FORMATS[form](forecast_sheet(table)))
    sys.stderr.writelines(f"{line}\n" for line in shortened(warnings))


@app.command()
def update(
    folder: common.Folder,
    file: Annotated[str, positional("FILE", "New observations, like the old.")],
    out: Annotated[
        Text, option("DIR", "For the updated fit. Default: DIR and its new last date.")
    ] = None,
    where: common.Conditions = None,
    overwrite: common.Overwrite = False,
    refresh: common.Refresh = False,
) -> None:
    """Move fits on through new dates without estimating. The stored ones stay as they are."""
    from volsim.api.from_a_fit import beside, folder_after, update_job
    from volsim.cli.running import run_and_show
    from volsim.cli.showing import open_fits
    from volsim.engine.options import Options

    job = update_job(snapshot := open_fits(folder, where), file)
    out = folder_after(str(snapshot.folder), job) if out is None else out
    options = Options(out, 0, overwrite, refresh=refresh)
    run_and_show(job, beside(snapshot, options))


@app.command()
def bootstrap(
    folder: common.Folder,
    replicates: Annotated[int, option("N", "The number of new samples.")] = 2000,
    shocks: Annotated[str, option("KIND", "model or residuals.")] = "model",
    seed: SeedOption = 1,
    where: common.Conditions = None,
    out: Annotated[Text, option("DIR", "For the study. Default: DIR-bootstrap-….")] = None,
    workers: common.Workers = None,
    address: common.Address = None,
    overwrite: common.Overwrite = False,
    refresh: common.Refresh = False,
) -> None:
    """Estimate a fit again on samples simulated from it. That gives bias and intervals."""
    from volsim.api.from_a_fit import beside, bootstrap_job
    from volsim.cells.cell import id_of
    from volsim.cli.running import run_and_show
    from volsim.cli.showing import open_fits
    from volsim.engine.options import Options
    from volsim.results.selection import parse

    snapshot, source = open_fits(folder, where), {"fit": folder, "select": parse(where or [])}
    job = bootstrap_job(snapshot, source, shocks, replicates=replicates, seed=seed)
    mark = id_of(job.cells()[0].identity_text) % 16**6  # of any revision
    out = f"{str(snapshot.folder).rstrip('/')}-bootstrap-{mark:06x}" if out is None else out
    options = Options(out, workers, overwrite, address=address, refresh=refresh)
    run_and_show(job, beside(snapshot, options))
