"""The commands that go on from a stored fit."""

import sys
from typing import TYPE_CHECKING, Annotated

import typer

from volsim.cli.arguments import Address, FolderArgument, Overwrite, Refresh, Replace, Workers
from volsim.cli.reading import Conditions, Form, SheetFormat
from volsim.cli.running import run_and_show

if TYPE_CHECKING:
    from volsim.store.snapshot import Snapshot

app = typer.Typer()

SeedOption = Annotated[int, typer.Option(metavar="N", help="The seed of the random draws.")]
Horizon = Annotated[int | None, typer.Option(metavar="H", help="The number of steps.")]
Paths = Annotated[int | None, typer.Option(metavar="N", help="The number of simulated paths.")]
Regressors = Annotated[
    str | None, typer.Option(metavar="FILE", help="Their future values, with a row for each step.")
]


def _fits(folder: str, conditions: list[str] | None) -> "Snapshot":
    from volsim.results.notes import about_missing_files
    from volsim.results.selection import Selection, parse
    from volsim.store.backends.location import open_folder
    from volsim.store.snapshot import Snapshot

    (snapshot := Snapshot(open_folder(folder))).demand_a_fit()
    sys.stderr.writelines(f"{line}\n" for line in about_missing_files(snapshot))
    return snapshot.only(Selection(snapshot, parse(conditions)).rows) if conditions else snapshot


@app.command()
def simulate(
    folder: FolderArgument,
    paths: Paths = None,
    horizon: Horizon = None,
    seed: SeedOption = 1,
    shocks: Annotated[
        str,
        typer.Option(metavar="KIND", help="model, residuals, or a file with a row for each path."),
    ] = "model",
    regressors: Regressors = None,
    where: Conditions = None,
    out: Annotated[
        str | None,
        typer.Option(
            metavar="FILE", help="A .parquet or .csv file. Default: DIR/scenarios.parquet."
        ),
    ] = None,
    overwrite: Replace = False,
) -> None:
    """Simulate paths from the last date of a fit, and save them. By default 10,000 of 10 steps."""
    from volsim.cli.scenarios import simulate_and_save

    sizes = paths, horizon, seed
    simulate_and_save(_fits(folder, where), sizes, shocks, regressors, out, overwrite)


@app.command()
def forecast(
    folder: FolderArgument,
    horizon: Horizon = None,
    paths: Paths = None,
    regressors: Regressors = None,
    where: Conditions = None,
    form: Form = SheetFormat.table,
) -> None:
    """Forecast again from a fit. It can take another horizon, or future regressors."""
    from volsim.cli.rows import print_csv
    from volsim.fitting import forecasting
    from volsim.report.tables.formats import FORMATS
    from volsim.report.tables.of_fits import forecast_sheet
    from volsim.results.notes import shortened

    settings = {"horizon": horizon, "paths": paths}
    table, warnings = forecasting.forecast(_fits(folder, where).fits, regressors, settings)
    if form == "csv":
        print_csv(table.column_names, (row.values() for row in table.to_pylist()))
    else:
        print(FORMATS[form](forecast_sheet(table)))
    sys.stderr.writelines(f"{line}\n" for line in shortened(warnings))


@app.command()
def update(
    folder: FolderArgument,
    file: Annotated[str, typer.Argument(metavar="FILE", help="New observations, like the old.")],
    out: Annotated[
        str | None,
        typer.Option(
            metavar="DIR", help="For the updated fit. Default: DIR and its new last date."
        ),
    ] = None,
    where: Conditions = None,
    overwrite: Overwrite = False,
    refresh: Refresh = False,
) -> None:
    """Move fits on through new dates without estimating. The stored ones stay as they are."""
    from volsim.api.from_a_fit import beside, folder_after, update_job
    from volsim.engine.options import Options

    job = update_job(snapshot := _fits(folder, where), file)
    out = folder_after(str(snapshot.folder), job) if out is None else out
    options = Options(out, 0, overwrite, refresh=refresh)
    run_and_show(job, beside(snapshot, options))


@app.command()
def bootstrap(
    folder: FolderArgument,
    replicates: Annotated[int, typer.Option(metavar="N", help="The number of new samples.")] = 2000,
    shocks: Annotated[str, typer.Option(metavar="KIND", help="model or residuals.")] = "model",
    seed: SeedOption = 1,
    where: Conditions = None,
    out: Annotated[
        str | None, typer.Option(metavar="DIR", help="For the study. Default: DIR-bootstrap-….")
    ] = None,
    workers: Workers = None,
    address: Address = None,
    overwrite: Overwrite = False,
    refresh: Refresh = False,
) -> None:
    """Estimate a fit again on samples simulated from it. That gives bias and intervals."""
    from volsim.api.from_a_fit import beside, bootstrap_job
    from volsim.cells.cell import id_of
    from volsim.engine.options import Options
    from volsim.results.selection import parse

    snapshot, source = _fits(folder, where), {"fit": folder, "select": parse(where or [])}
    job = bootstrap_job(snapshot, source, shocks, replicates=replicates, seed=seed)
    mark = id_of(job.cells()[0].identity_text) % 16**6  # of any revision
    usual = f"{str(snapshot.folder).rstrip('/')}-bootstrap-{mark:06x}"
    out = usual if out is None else out
    options = Options(out, workers, overwrite, address=address, refresh=refresh)
    run_and_show(job, beside(snapshot, options))
