"""Turn a job's document into a checked study, fit or calibration."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from volsim.cells.cell import MAX_CELLS, Kind, kind_of
from volsim.core.base import Estimator, Process
from volsim.core.mcmc import CHAINS_IN_A_FIT, Mcmc
from volsim.core.settings import build
from volsim.data.table import Data
from volsim.errors import InputError, brief
from volsim.fitting.plan import Plan
from volsim.spec.base import Header, Job
from volsim.spec.choosing import Locate, OpenFit, Reader, choose_method, choose_process
from volsim.spec.design import Designer, scope_of
from volsim.spec.fit import FitJob, fit_tables, without_others_regressors
from volsim.spec.overrides import apply
from volsim.spec.settings_grid import Grid, Scope, SettingsGrid, grid_of, on_common_dates
from volsim.spec.solve import SolvingJob, owners
from volsim.spec.source import DATA_TABLES, JobLike, Source, find, lookup
from volsim.spec.study import CalibrationJob, StudyJob
from volsim.study import calibration
from volsim.study.fitted_process import FittedProcess
from volsim.study.forecast_cell import Ahead
from volsim.study.solving import Solve

_MAX_NAME = 100
_NOT_IN_NAMES = '/\\:*?"<>|'
_TABLES = {"study": "simulate", "fit": "data", "calibration": "calibrate"}
_DATA_PATHS = [(*place, "path") for place in DATA_TABLES]
_UNUSED_KEYS = {job.kind: job.unused_keys for job in (StudyJob, FitJob, CalibrationJob)}

Tables = dict[str, tuple[type[Any], Grid]]  # the process's and the estimators', by their places
Families = Callable[[Scope, Mapping[str, Any]], dict[str, SettingsGrid[Estimator]]]


def folder_name(given: str) -> str:
    safe = "".join(c if c.isprintable() and c not in _NOT_IN_NAMES else "_" for c in given)
    return safe.strip(". ").encode()[:_MAX_NAME].decode(errors="ignore") or "study"


def _name(header: Header, source: Source) -> str:
    """The job's name. It becomes a folder's name, so it may not be a path."""
    given = source.default_name if header.name is None else header.name
    if header.name not in (None, safe := folder_name(given)):
        raise InputError(f"name must be fit for a folder, as {safe!r} is, not {brief(given)}")
    return safe


def _header(document: dict[str, Any], kind: Kind) -> Header:
    defaults = {"significance": calibration.SIGNIFICANCE} if kind == "calibration" else {}
    header = build(Header, defaults | document, "")
    tables = [name for name in _TABLES.values() if getattr(header, name) is not None]
    if len(tables) != 1:
        problem = f"has both [{tables[0]}] and [{tables[1]}]" if tables else "lacks its first table"
        raise InputError(
            f"the job {problem}. A study has [simulate], a fit [data] and a calibration [calibrate]"
        )
    for key in sorted(_UNUSED_KEYS[kind] & document.keys()):
        raise InputError(f"{key} has no effect in a {kind}")
    if header.rolling is not None and kind != "fit":
        raise InputError(f"rolling has no effect in a {kind}. It needs [data]")
    if not header.estimators:
        raise InputError("estimators is empty. Add a table such as [estimators.mle]")
    for label in header.estimators:
        if not (label.strip() and label.isprintable() and len(label) <= _MAX_NAME):
            rule = f"must be 1 to {_MAX_NAME} printable characters"
            raise InputError(f"the label {brief(label)} {rule}")
    return header


def _process(model: Any, grid: Grid, read: Reader) -> type[Process]:
    has_a_fit = "fit" in grid.fixed or any(key[0] == "fit" for key in grid.keys)
    if model == FittedProcess.name or (model is None and has_a_fit):
        return FittedProcess
    return choose_process(model, "simulate.model", read)


def _estimators(
    chosen: type[Estimator],
    grid: Grid,
    where: str,
    kind: Kind,
    rolls: bool,
    read: Reader,
    scope: Scope,
) -> SettingsGrid[Estimator]:
    if kind == "fit" and not rolls and issubclass(chosen, Mcmc) and "chains" not in grid.fixed:
        everywhere = any(all(("chains",) in point for point in axis) for axis in grid.axes)
        grid = grid.with_fixed({} if everywhere else {"chains": CHAINS_IN_A_FIT})
    family = SettingsGrid.of(chosen, grid, where, read, scope)
    usable = {"fit": chosen.fit_only, "study": chosen.study_only}.get(kind, frozenset())
    for variant in family.variants:
        for name in variant.identity().keys() & (chosen.fit_only | chosen.study_only) - usable:
            raise InputError(f"{where}.{name} has no effect in a {kind}".lstrip("."))
    return family


def _study(name: str, header: Header, tables: Tables, families: Families, read: Reader) -> StudyJob:
    (where, (kind, grid)), *methods = tables.items()
    ahead = None if header.forecast is None else build(Ahead, header.forecast, "forecast")
    solve = None if header.solve is None else build(Solve, header.solve, "solve")
    solved = (
        {at: {solve.unknown: solve.between[0]} for at in owners(solve, tables)} if solve else {}
    )
    used = Scope(wanted={name for _, (_, own) in methods for name in own.used})
    subject = SettingsGrid.of(kind, grid.with_fixed(solved.get(where, {})), where, read, used)
    estimators = families(scope_of(subject, subject.tables[0], subject.variants[0]), solved)
    designer, shared = (
        Designer(subject, estimators, ahead, read),
        (name, header, estimators, read.files),
    )
    if solve:
        return SolvingJob(*shared, subject, [], ahead, solve, list(solved), designer)
    return StudyJob(*shared, subject, designer.design(), ahead)


def unread(source: Source, read: Reader, terse: bool = False) -> Job:
    """Check a job's document, and build the job. A fit has yet to read its series.

    `terse` messages leave out the estimators' labels.
    """
    kind = kind_of(source.document)
    header, where = _header(source.document, kind), _TABLES[kind]
    own, methods, rolls = getattr(header, where), header.estimators, header.rolling is not None
    grid = grid_of(own, "model", where) if kind == "study" else Grid.parse(own, where)
    places = {label: "" if terse else f"estimators.{label}" for label in methods}
    methods = {label: read.filled_in(methods[label], at) for label, at in places.items()}
    grids = {label: grid_of(methods[label], "method", at) for label, at in places.items()}
    if (cells := grid.size * sum(each.size for each in grids.values())) > MAX_CELLS:
        raise InputError(f"the sweeps make {cells:,} cells. The limit is {MAX_CELLS:,}")
    chosen = {
        label: choose_method(methods[label].get("method"), f"{at}.method".lstrip("."), read)
        for label, at in places.items()
    }

    def families(scope: Scope, solved: Mapping[str, Any]) -> dict[str, SettingsGrid[Estimator]]:
        found = {
            x: _estimators(
                chosen[x], grids[x].with_fixed(solved.get(at, {})), at, kind, rolls, read, scope
            )
            for x, at in places.items()
        }
        return found if rolls or kind == "calibration" else on_common_dates(found)

    if header.simulate is not None:
        tables: Tables = {where: (_process(own.get("model"), grid, read), grid)}
        tables |= {at: (chosen[label], grids[label]) for label, at in places.items()}
        return _study(_name(header, source), header, tables, families, read)
    name, estimators = _name(header, source), families(Scope(), {})
    if header.calibrate is not None:
        settings = SettingsGrid.of(calibration.Calibrate, grid, "calibrate")
        return CalibrationJob(name, header, estimators, read.files, settings)
    estimators = without_others_regressors(estimators, data := SettingsGrid.of(Data, grid, "data"))
    tables_of_data = fit_tables(header, estimators, data)
    return FitJob(name, header, estimators, read.files, Plan([]), tables_of_data)


def check(source: Source, read: Reader, terse: bool = False) -> Job:
    job = unread(source, read, terse)
    return job.with_data(read) if isinstance(job, FitJob) else job


def load_job(
    job: JobLike,
    assignments: Sequence[str] = (),
    locate: Locate | None = None,
    open_fit: OpenFit | None = None,
) -> Job:
    """Read a job, apply `--set`, and check every cell."""
    source = find(job)
    written = [lookup(source.document, key) for key in _DATA_PATHS]
    apply(source.document, list(assignments))
    paths = (lookup(source.document, key) for key in _DATA_PATHS)
    typed = next((path for path in paths if path not in written), None)
    try:
        return check(source, Reader(locate or source.locator(typed), open_fit, source.data))
    except InputError as error:
        raise InputError(f"{source.origin}: {error}") from None
