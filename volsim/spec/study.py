"""The jobs that simulate their datasets: a study of a process, and a calibration."""

import functools
import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, ClassVar, NamedTuple, cast

from pydantic import Field

from volsim.cells.cell import Candidate, Cell, Entry, Kind, unequal_samples
from volsim.core.base import Estimator, Process, check_estimator
from volsim.core.batch import Layout
from volsim.core.mcmc import Mcmc
from volsim.core.settings import Seed, Settings, Whole, refusing
from volsim.errors import InputError
from volsim.spec.base import MAX_REPLICATES, OF_A_STUDY, Job
from volsim.spec.settings_grid import SettingsGrid, candidates
from volsim.study.calibration import Calibrate, CalibrationCell, check_calibration
from volsim.study.cell import StudyCell, check_readable, tried
from volsim.study.fitted_process import FittedProcess
from volsim.study.forecast_cell import Ahead, Forecast, ForecastCell
from volsim.study.truths import meanings, true_values
from volsim.study.user_models import OwnEstimator

_MAX_ROWS = 10**11
_FEWEST_REPLICATES = 20


class WhichDataset(Settings):
    """Which dataset of a process is meant."""

    seed: Seed
    replicate: Annotated[Whole, Field(ge=0, lt=MAX_REPLICATES)]


class HowMany(Settings):
    datasets: Annotated[Whole, Field(ge=1, le=MAX_REPLICATES)]


class Lags(Settings):
    """The highest lag at which a process's properties are wanted."""

    lags: Annotated[Whole, Field(ge=0, le=1000)]


def check_simulation(where: str, process: Process) -> None:
    with refusing(where):
        process.check_simulation()


class Variant(NamedTuple):
    """The process at one point of its sweep, with the estimators that are applied to it."""

    process: Process
    swept: dict[str, Any]
    methods: Sequence[Candidate]
    longer: Process | None = None  # with the dates that [forecast] hides


@dataclass(frozen=True)
class StudyJob(Job):
    kind: ClassVar[Kind] = "study"

    subject: SettingsGrid[Process]
    design: list[Variant]
    ahead: Ahead | None

    @property
    def grids(self) -> list[SettingsGrid[Any]]:
        return [self.subject]

    def __post_init__(self) -> None:
        self._check(self.design)
        if self.ahead and not any(cast(ForecastCell, entry.cell).forecasts for entry in self):
            raise InputError(
                "forecast has no effect, since no estimator forecasts. One of your own must report "
                "a parameter such as forecast_return_1"
            )
        if self.precision:
            self.precision.check(entry.cell for entry in self)

    def _check(self, design: Sequence[Variant]) -> None:
        """Refuse an estimator that cannot read some of the datasets, and too large a job."""
        rows, widths = 0, dict[tuple[int, Layout], int]()
        for variant in design:
            if any(each.estimator.batching.reads_data for each in variant.methods):
                check_simulation(self.subject.where, variant.process)
            for estimator, _, _, where in variant.methods:
                shape = self._shape(variant, estimator)
                if (id(estimator), shape) not in widths:
                    if not estimator.is_users:
                        check_readable(where, estimator, variant.process, shape)
                    check_estimator(where, estimator, layout := estimator.view(shape))
                    widths[id(estimator), shape] = len(estimator.parameters(layout))
                rows += widths[id(estimator), shape] * self.header.replicates
                with refusing(where):
                    if estimator.is_users:
                        estimator.truth(variant.process)
                    if isinstance(
                        cell := self.ahead and self._cell(variant, estimator), ForecastCell
                    ):
                        cell.check()
        if rows > _MAX_ROWS:
            raise InputError(f"the job would store {rows:,} rows. The limit is {_MAX_ROWS:,}")

    @functools.cached_property
    def _layouts(self) -> dict[tuple[int, bool], Layout]:
        return {}

    @functools.cached_property
    def _needs_trials(self) -> bool:
        first = self.design[0]
        return first.process.is_users and tried(first.longer or first.process) is not None

    def _shape(self, variant: Variant, estimator: Estimator) -> Layout:
        """That of a user's process is found by a trial, if volsim itself must read its datasets."""
        process, is_read = variant.process, bool(self.ahead) or not estimator.is_users
        if (key := (id(process), is_read)) not in self._layouts:
            shape, drawn = process.layout(), variant.longer or process
            if is_read and self._needs_trials and (found := tried(drawn)):
                if self.ahead and found.n != drawn.layout().n:
                    problem = f"returns {found.n:,} rows at n = {drawn.layout().n:,}"
                    raise InputError(
                        f"forecast needs a row for each date, and the process {problem}"
                    )
                shape = replace(found, n=shape.n) if self.ahead else found
            self._layouts[key] = shape
        return self._layouts[key]

    def _cell(self, variant: Variant, estimator: Estimator, unclear: Any = frozenset()) -> Cell:
        seed, common_shocks, shape = (
            self.header.seed,
            self.header.common_shocks,
            self._shape(variant, estimator),
        )
        given = seed, estimator, common_shocks, variant.process, shape, unclear
        if self.ahead and variant.longer:
            return ForecastCell(*given, ahead=self.ahead, longer=variant.longer)
        return StudyCell(*given)

    def entries_of(self, variant: Variant) -> Iterator[Entry]:
        for estimator, label, own, _ in variant.methods:
            _, unclear = self._guesses.get(estimator.name, ((), frozenset()))
            yield Entry(self._cell(variant, estimator, unclear), label, variant.swept | own)

    def __iter__(self) -> Iterator[Entry]:
        return itertools.chain.from_iterable(map(self.entries_of, self.design))

    @functools.cached_property
    def _guesses(self) -> dict[str, tuple[list[str], frozenset[str]]]:
        """The `meanings` of the parameters of each user's estimator that leaves some open."""
        cells, unstated = defaultdict(list), defaultdict[str, set[str]](set)
        for process, method in (
            (x.process, own.estimator) for x in self.design for own in x.methods
        ):
            if isinstance(method, OwnEstimator):
                names = method.parameters(method.view(process.layout()))
                if own := {*names} - method.stated(process, true_values(process, names)).keys():
                    cells[method.name].append((process, names))
                    unstated[method.name] |= own
        found = {name: meanings(each) for name, each in cells.items()}
        return {name: (x, frozenset(y & unstated[name])) for name, (x, y) in found.items() if x}

    def truth_sources(self) -> dict[str, str]:
        each = ((x, self._guesses.get(own.variants[0].name)) for x, own in self.estimators.items())
        return {label: " or ".join(guess[0]) for label, guess in each if guess}

    def _about_truths(self) -> Iterator[str]:
        for label, family in self.estimators.items():
            methods, unclear = self._guesses.get(family.variants[0].name, ([], frozenset()))
            if unclear:
                yield (
                    f"{label}: {', '.join(sorted(unclear))} could mean what it does in "
                    f"{' or in '.join(methods)}, and their true values differ. It has none here. "
                    "Give the estimator its own, as in truth=lambda …: {…}"
                )

    def _about_forecasts(self) -> Iterator[str]:
        layout = self.design[0].process.layout()
        for label, family in self.estimators.items():
            own = family.variants[0]
            names = own.parameters(own.view(layout)) if own.is_users else []
            for name in (x for x in names if x.startswith("forecast_")):
                if self.ahead and not Forecast.named(name):
                    examples = (
                        "forecast_return_1, forecast_variance_2 or forecast_value_at_risk_05_1"
                    )
                    yield f"{label}: {name} is not scored. A forecast has a name like {examples}"
                elif Forecast.named(name) and not self.ahead:
                    yield f"{label}: {name} is not scored, since the job has no [forecast] table"

    def account(self) -> dict[str, list[str]]:
        methods = [(x, each) for x, family in self.estimators.items() for each in family.variants]
        warnings = list(unequal_samples(methods, self.subject.variants[0].layout()))
        warnings += [*self._about_truths(), *self._about_forecasts()]
        fitted = [each for each in self.subject.variants if isinstance(each, FittedProcess)]
        for each in fitted:
            warnings += each.fit.account["warnings"] + each.fit.cautions(each.shocks)
        read = [x for each in fitted for x in each.fit.account["read"]]
        found = {"read": read, "warnings": warnings}
        return {key: list(dict.fromkeys(lines)) for key, lines in found.items() if lines}

    def __getstate__(self) -> dict[str, Any]:
        return {key: x for key, x in vars(self).items() if key not in ("_layouts", "designer")}

    def resolved(self) -> dict[str, Any]:
        job = super().resolved()
        return job | {"simulate": {"model": self.subject.variants[0].name, **job["simulate"]}}


@dataclass(frozen=True)
class CalibrationJob(Job):
    kind: ClassVar[Kind] = "calibration"
    unused_keys = OF_A_STUDY

    subject: SettingsGrid[Calibrate]

    def __post_init__(self) -> None:
        if self.header.replicates < _FEWEST_REPLICATES:
            raise InputError(f"replicates must be at least {_FEWEST_REPLICATES} in a calibration")
        for family in self.estimators.values():
            for method in family.variants:
                if not isinstance(method, Mcmc):
                    problem = "does not sample a posterior, so it cannot be calibrated"
                    raise InputError(f"{method.name} {problem}")
                for settings in self.subject.variants:
                    check_estimator(family.where, method, settings.layout(method))
                    check_calibration(family.where, method, settings.layout(method))

    @property
    def grids(self) -> list[SettingsGrid[Any]]:
        return [self.subject]

    def __iter__(self) -> Iterator[Entry]:
        methods = candidates(self.estimators, self.subject.columns)
        for source, swept in zip(self.subject.variants, self.subject.shown(), strict=True):
            for estimator, label, own, _ in methods:
                assert isinstance(estimator, Mcmc)
                yield Entry(
                    CalibrationCell(self.header.seed, estimator, source), label, swept | own
                )
