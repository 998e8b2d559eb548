"""The commands that go on from a stored fit."""

from typing import Annotated, Any

import typer

from volsim.cli import arguments as common
from volsim.cli.arguments import Text, Texts, flag, option, positional

app = typer.Typer()

SeedOption = Annotated[int, option("N", "The seed of the random draws.")]
Horizon = Annotated[int | None, option("H", "The number of steps.")]
Paths = Annotated[int | None, option("N", "The number of simulated paths.")]
Regressors = Annotated[Text, option("FILE", "Their future values, with a row for each step.")]
Probabilities = Annotated[
    Texts, option("P", "A tail probability. Can be repeated.", "--probability")
]
Weights = Annotated[Texts, option("NAME=W", "Shares of wealth: repeated, equal, or a file.")]
Positions = Annotated[Texts, option("NAME=AMOUNT", "Money held: repeated, or a file.")]
Stress = Annotated[
    Texts, option("[NAME=]Z,…", "The standardised errors of the first steps, such as -4,-3.")
]


@app.command()
def simulate(
    folder: common.Folder,
    paths: Paths = None,
    horizon: Horizon = None,
    seed: SeedOption = 1,
    shocks: Annotated[
        Text, option("KIND", "model, residuals, pareto, or a file with a row for each path.")
    ] = None,
    regressors: Regressors = None,
    stress: Stress = None,
    where: common.Conditions = None,
    out: Annotated[
        Text, option("FILE", "A .parquet or .csv file. Default: DIR/scenarios.parquet.")
    ] = None,
    overwrite: common.Replace = False,
) -> None:
    """Simulate paths from the last date of a fit, and save them. By default 10,000 of 10 steps."""
    from volsim.cli.datasets import simulate_and_save
    from volsim.cli.risk import stress_in
    from volsim.cli.showing import open_fits

    given = (paths, horizon, seed), shocks, regressors, stress_in(stress)
    simulate_and_save(open_fits(folder, where), *given, out, overwrite)


@app.command()
def forecast(
    folder: common.Folder,
    horizon: Horizon = None,
    paths: Paths = None,
    regressors: Regressors = None,
    probabilities: Probabilities = None,
    weights: Weights = None,
    positions: Positions = None,
    where: common.Conditions = None,
    form: common.Form = "table",
) -> None:
    """Forecast every quantity at every step. For the value at risk alone, see risk."""
    from volsim.cli.risk import print_rows, settings_in
    from volsim.cli.showing import open_fits
    from volsim.fitting import forecasting
    from volsim.report.tables.of_fits import forecast_sheet

    settings = settings_in(probabilities, weights, positions, horizon=horizon, paths=paths)
    again = forecasting.Again(settings, regressors)
    print_rows(*forecasting.forecast(open_fits(folder, where).fits, again), form, forecast_sheet)


@app.command()
def risk(
    folder: common.Folder,
    horizon: Annotated[int, option("H", "The number of steps that the loss is over.")] = 1,
    probabilities: Probabilities = None,
    weights: Weights = None,
    positions: Positions = None,
    contributions: Annotated[bool, flag("--contributions", "Give each position's part.")] = False,
    stress: Stress = None,
    paths: Paths = None,
    regressors: Regressors = None,
    where: common.Conditions = None,
    form: common.Form = "table",
) -> None:
    """Give the value at risk and the expected shortfall."""
    from volsim.cli.risk import print_rows, settings_in, stress_in
    from volsim.cli.showing import open_fits
    from volsim.fitting import risk as tables
    from volsim.fitting.forecasting import Again
    from volsim.report.tables.of_fits import risk_sheet

    settings = settings_in(probabilities, weights, positions, horizon=horizon, paths=paths)
    again, snapshot = Again(settings, regressors, stress_in(stress)), open_fits(folder, where)
    found = (tables.contributions if contributions else tables.risk)(snapshot.fits, again)
    print_rows(*found, form, lambda table: risk_sheet(snapshot.job["name"], table))


def _store(snapshot: Any, job: Any, out: str, overwrite: bool, refresh: bool) -> None:
    from volsim.api.from_a_fit import beside
    from volsim.cli.running import run_and_show
    from volsim.engine.options import Options

    run_and_show(job, beside(snapshot, Options(out, 0, overwrite, refresh=refresh)))


@app.command()
def best(
    folder: common.Folder,
    criterion: Annotated[str, option("C", "bic or aic.")] = "bic",
    out: Annotated[Text, option("DIR", "For those fits. Default: DIR-best.")] = None,
    where: common.Conditions = None,
    overwrite: common.Overwrite = False,
    refresh: common.Refresh = False,
) -> None:
    """Keep the best fit of each series, in a new folder."""
    from volsim.api import from_a_fit
    from volsim.cli.showing import open_fits

    job = from_a_fit.copy_job(from_a_fit.best(snapshot := open_fits(folder, where), criterion))
    _store(
        snapshot,
        job,
        out or from_a_fit.folder_with(str(snapshot.folder), "best"),
        overwrite,
        refresh,
    )


@app.command()
def refit(
    folder: common.Folder,
    file: Annotated[str, positional("FILE", "The whole history, like the old.")],
    out: Annotated[Text, option("DIR", "For the new fit. Default: DIR and its last date.")] = None,
    where: common.Conditions = None,
    overwrite: common.Overwrite = False,
    refresh: common.Refresh = False,
) -> None:
    """Estimate fits again. After best, each series keeps its model, and a new one chooses."""
    from volsim.api import from_a_fit
    from volsim.cli.showing import open_fits
    from volsim.spec.fit import FitJob

    found = from_a_fit.refit(snapshot := open_fits(folder, where), file)
    job = found if isinstance(found, FitJob) else from_a_fit.copy_job(found)
    out = out or from_a_fit.folder_after(str(snapshot.folder), job, "refit")
    _store(snapshot, job, out, overwrite, refresh)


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
    from volsim.api.from_a_fit import folder_after, update_job
    from volsim.cli.showing import open_fits

    job = update_job(snapshot := open_fits(folder, where), file)
    out = folder_after(str(snapshot.folder), job) if out is None else out
    _store(snapshot, job, out, overwrite, refresh)


@app.command()
def bootstrap(
    folder: common.Folder,
    replicates: Annotated[int, option("N", "The number of new samples.")] = 2000,
    shocks: Annotated[Text, option("KIND", "model, residuals or pareto.")] = None,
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
