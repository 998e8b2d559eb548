"""Fit one method to the rows of an array, with the bits of a fit but none of its bookkeeping."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from volsim.core.base import Estimator, WithMissing
from volsim.core.batch import Batch, Layout
from volsim.core.estimates import OK, blank_table
from volsim.core.fit_result import MEMBER, FitResult
from volsim.core.fitted import Request
from volsim.core.forecasting import Forecaster, Steps
from volsim.core.joint.estimator import JointForecaster
from volsim.core.settings import build, refusing
from volsim.data.series.preparing import FLAT, SIZES, Series
from volsim.data.series.transforms import Inverse
from volsim.errors import InputError
from volsim.fitting.cell import FEW_LANES, FitCell, batch_size
from volsim.fitting.fit import SeriesFit
from volsim.fitting.forecasts import Ahead, of_each_series
from volsim.fitting.plan import unfit
from volsim.inference import COLUMNS
from volsim.inference.forecasts import FIELDS, Quantity, quantities_of
from volsim.numerics import Bools, Floats, lane_count, light_entry, using_lanes
from volsim.numerics.arrays import empty, flat, gather, scatter
from volsim.numerics.lanes import mask, maximum, minimum, where
from volsim.numerics.streams import JoinedStreams, Streams
from volsim.plugins.calls import BadResult
from volsim.plugins.isolation import in_this_process
from volsim.plugins.marks import Dataset
from volsim.plugins.returned import numbers, with_constant


def _array(given: Any, name: str) -> Floats:
    """A copy, so that later results do not depend on what becomes of the original."""
    try:
        return numbers(given, name, "C")
    except BadResult as error:
        kinds = getattr(given, "dtypes", None)
        if texts := [
            str(x) for x, own in getattr(kinds, "items", dict)() if own.kind not in "fiub"
        ]:
            raise InputError(f"{name} must be numbers, and its column {texts[0]} is not") from None
        hint = ". Give its y" if isinstance(given, Dataset) else ", in rows of one length"
        raise InputError(f"{error}{hint}") from None


@functools.lru_cache(maxsize=64)
def _constant(count: int, n: int) -> Floats:
    return np.broadcast_to(1.0, (count, n, 1))


def _regressors(given: Any, count: int, n: int, is_one: bool, rows: str = "dates") -> Floats:
    """With the constant, as (datasets, n, regressors)."""
    if given is None:
        return _constant(count, n)
    x = _array(given, "x")
    own = x[..., None] if x.shape == (n,) or (x.shape == (count, n) and not is_one) else x
    if own.shape[:-1] not in ((n,), (count, n)):
        shapes = f"({n}, regressors)" + ("" if is_one else f" or ({count}, {n}, regressors)")
        raise InputError(
            f"x has the shape {x.shape}, and needs {shapes}, with a row for the {rows}"
        )
    own = with_constant(own)
    return np.broadcast_to(own, (count, n, own.shape[-1]))


def as_arrays(y: Any, x: Any, method: Estimator) -> tuple[Floats, Floats, bool]:
    """The datasets, and whether they were given as one without a first axis."""
    is_by_column, y = hasattr(y, "columns") and not method.joint, _array(y, "y")
    if x is not None and method.ignores_regressors:
        raise InputError(f"x has no effect, since {method.short_name()} uses no regressors")
    y = np.ascontiguousarray(y.T) if is_by_column else y
    takes_x_as_series = (
        x is not None
        and not method.regressor_names
        and (y.ndim == 1 or (y.ndim, np.ndim(x)) == (2, 3))
    )
    axes = 2 if method.joint and not takes_x_as_series else 1
    if y.ndim not in (axes, axes + 1) or not y.size:
        each = "dates, series" if axes == 2 else "dates"
        raise InputError(
            f"y has the shape {y.shape}, and {method.short_name()} needs (datasets, {each}), or "
            f"({each}{',' if axes == 1 else ''}) for one dataset"
        )
    y = y[None] if (is_one := y.ndim == axes) else y
    return y, _regressors(x, len(y), y.shape[1], is_one), is_one


@light_entry
def _ranges(rows: Floats, limits: tuple[float, float, float], out: Floats) -> None:
    """Whether a fit would take each row, whether it is positive, and whether it has a NaN."""
    values, found, (flat_share, smallest, limit) = empty(rows.shape[1]), empty(out.shape[1]), limits
    for first in range(0, len(rows), lane_count()):
        gather(rows, first, values)
        low, high, has_gaps = values[0], values[0], mask(False)
        for t in range(values.rows):
            low, high = minimum(low, values[t]), maximum(high, values[t])
            has_gaps |= ~(values[t] <= high)
        largest = maximum(high, -low)
        is_sound = (low < high - flat_share * largest) & (smallest < largest) & (largest < limit)
        found[0], found[1] = where(is_sound, 1.0, 0.0), where((low >= 0) & ~has_gaps, 1.0, 0.0)
        found[2] = where(has_gaps, 1.0, 0.0)
        scatter(found, first, out)


@dataclass(frozen=True, eq=False)
class _Row(Series):
    @functools.cached_property
    def layout(self) -> Layout:
        count = sum(self.y.shape[1:]) + self.x.shape[1] - 1
        return replace(super().layout, names=tuple(f"series {j + 1}" for j in range(count)))


def _cell_of(method: Estimator, seed: int, y: Floats, x: Floats) -> FitCell:
    first, *others = (Inverse("none", True, 0.0, last) for last in np.ravel(y[-1]).tolist())
    return FitCell(seed, method, _Row(y, x, None, first, others=(*others,)))


class _Plan(NamedTuple):
    """What all the datasets of one shape share."""

    cell: FitCell  # of such a dataset, without its values
    parameters: list[str]
    layout: Layout
    reads_a_measure: bool  # if so, it matters whether a dataset is positive
    size: int  # of a batch, or 0 if each is fitted alone
    takes_gaps: bool
    checks_each: bool


@functools.lru_cache(maxsize=64)
def _plan(method: Estimator, shape: tuple[int, ...], regressors: int) -> _Plan:
    layout = Layout(shape[0], regressors, series=sum(shape[1:]))
    if problem := unfit("a dataset", method.view(layout), method, ""):
        raise InputError(
            f"{problem.removesuffix('.')}. A dataset in y has the shape {shape}, with dates first"
        )
    cell = _cell_of(
        method, 0, np.broadcast_to(-1.0, shape), np.broadcast_to(1.0, (shape[0], regressors))
    )
    size = batch_size(method, cell.layout) if cell.shares_a_batch else 0
    reads_a_measure = isinstance(method, Forecaster) and method.forecasts_a_measure
    may_be_collinear = isinstance(method, JointForecaster) and method.expects_returns
    return _Plan(
        cell,
        cell.parameters,
        layout,
        reads_a_measure,
        size,
        isinstance(method, WithMissing),
        may_be_collinear,
    )


class ArrayFit:
    """`table` is (datasets, parameters, COLUMNS), with NaN for a dataset that is not `ok`."""

    def __init__(self, method: Estimator, y: Floats, x: Floats, seed: int) -> None:
        self.method, self._y, self._x, self._seed = method, y, x, seed
        self._plan = plan = _plan(method, y.shape[1:], x.shape[2])
        self.parameters, self._results = plan.parameters, list[tuple[Sequence[int], FitResult]]()
        is_narrow = plan.size and len(y) <= FEW_LANES and method.batching.has_few_lanes
        self._lanes = FEW_LANES if is_narrow else lane_count()
        flags = np.empty((len(y) * sum(y.shape[2:]) or len(y), 3))
        _ranges(y if y.ndim == 2 else flat(y.mT.reshape(len(flags), -1)), (FLAT, *SIZES), flags)
        is_plain = x.shape[2] == 1 and not (plan.checks_each or plan.reads_a_measure)
        with np.errstate(all="ignore"), using_lanes(self._lanes):
            sound, _, gaps = np.add.reduce(flags).tolist()
            if is_plain and len(y) <= plan.size and sound == len(flags) and not gaps:
                self.table, self.ok = self._together(range(len(y)), y, x, False)
            else:
                self._in_groups(flags.reshape(len(y), -1, 3) > 0)

    def _cell(self, row: int) -> FitCell:
        return _cell_of(self.method, self._seed, self._y[row], self._x[row])

    def _together(
        self, rows: Sequence[int], y: Floats, x: Floats, is_positive: bool
    ) -> tuple[Floats, Bools]:
        method, known = self.method, list[Streams]()

        def streams() -> list[Streams]:
            known[:] = known or (cell.draws(cell.whole()) for cell in map(self._cell, rows))
            return known

        layout = (
            replace(self._plan.layout, positive_as="level") if is_positive else self._plan.layout
        )
        batch = method.view(Batch(layout, y, x)).after(method.dates_skipped)
        found = self._plan.cell.fit_beside([], batch, JoinedStreams(b"", range(len(y)), streams))
        self._results.append((rows, found))
        table, failed = found.estimates.table.copy(), found.estimates.failed
        if np.count_nonzero(failed):
            table[failed] = np.nan
        return table, ~failed

    def _in_groups(self, flags: Bools) -> None:
        """Leave out the datasets that a fit would refuse. `flags` has `_ranges` for each series."""
        (y, x), plan = (self._y, self._x), self._plan
        self.table, self.ok = blank_table(len(y), len(plan.parameters)), np.zeros(len(y), bool)
        is_positive, has_gaps = flags[:, 0, 1] & plan.reads_a_measure, flags[..., 2].any(axis=1)
        is_sound = np.asarray(flags[..., 0].all(axis=1) & (plan.takes_gaps | ~has_gaps))
        is_sound &= x.shape[2] == 1 or np.isfinite(x).all(axis=(1, 2))
        for row in np.flatnonzero(is_sound & (has_gaps | plan.checks_each)).tolist():
            has_an_end = not np.isnan(y[row, -1]).any()
            is_sound[row] = has_an_end and not self.method.check_data(self._cell(row).batch())
        if not plan.size:
            return self._one_at_a_time(np.flatnonzero(is_sound).tolist())
        for kind in (False, True):
            rows = np.flatnonzero(is_sound & (is_positive == kind))
            for own in (rows[at : at + plan.size] for at in range(0, len(rows), plan.size)):
                self.table[own], self.ok[own] = self._together(own.tolist(), y[own], x[own], kind)

    def _one_at_a_time(self, rows: list[int]) -> None:
        for row in rows:
            with in_this_process():
                fit = SeriesFit(cell := self._cell(row), cell.fit(cell.whole()))
            if fit.summary.status == OK:
                self.ok[row], self.table[row] = True, fit.summary.numbers[:, : len(COLUMNS)]
                fit.result = fit.result._replace(draws=None)
                self._fits[row] = fit

    @functools.cached_property
    def _fits(self) -> dict[int, SeriesFit]:
        each = ((row, found, i) for rows, found in self._results for i, row in enumerate(rows))
        return {
            row: SeriesFit(self._cell(row), found.only(i), lanes=self._lanes)
            for row, found, i in each
            if self.ok[row]
        }

    def by_date(self, table: str, column: str) -> Floats:
        layout, has_any = self._plan.cell.layout, False
        found = np.full((len(self.ok), layout.n, max(layout.series, 1)), np.nan)
        with np.errstate(all="ignore"):
            for row, fit in self._fits.items():
                for _, own in fit.pieces(table):
                    series = layout.names.index(own[MEMBER]) if own[MEMBER] else 0
                    found[row, own["t"] - 1, series], has_any = own[column], True
        if self._fits and not has_any:
            raise InputError(f"{self.method.short_name()} gives no {table}")
        return found if layout.series else found[..., 0]

    def _requests(self, method: Forecaster, x: Any) -> Iterator[Request]:
        model, layout = method.fitted_model(self._plan.cell.layout), self._plan.cell.layout
        wanted, count = (method.horizon, tuple(method.tail_probabilities)), len(self.ok)
        if (x is None) == (model.mean_needs_regressors or model.all_needs_regressors):
            needed = "the model has regressors. Give their future values as x"
            raise InputError(needed if x is None else "x has no effect, since the model uses none")
        future = _regressors(x, count, method.horizon, count == 1, "steps")
        if x is not None and future.shape[2] != layout.regressors:
            counts = f"{future.shape[2] - 1} regressors, and the fit has {layout.regressors - 1}"
            raise InputError(f"x has {counts}")
        return (Request(*wanted, x=None if x is None else own) for own in future)

    def forecasts(self, horizon: Any, x: Any) -> dict[Quantity, Floats]:
        """Each quantity, as (FIELDS, datasets, steps), with a last axis of any several series."""
        if not isinstance(method := self.method, Forecaster):
            raise InputError(f"{method.short_name()} makes no forecasts")
        if horizon is None and x is not None:
            horizon = np.atleast_1d(_array(x, "x")).shape[-2:][0]
        horizon = max(method.steps(self._plan.cell.layout), 1) if horizon is None else horizon
        steps = build(Steps, {"horizon": horizon, "paths": method.paths}, "")
        method = method.model_copy(update={"horizon": steps.horizon})
        requests, layout = list(self._requests(method, x)), self._plan.cell.layout
        with refusing(""):
            method.check_shocks(layout, method.tail_probabilities)
        shape = len(FIELDS), len(self.ok), method.horizon, max(layout.series, 1)
        found = {
            each: np.full(shape, np.nan)
            for each in quantities_of(requests[0].probabilities * (not layout.series))
        }
        with np.errstate(all="ignore"):
            for row, fit in self._fits.items():
                states = fit.cell.draws(range(len(fit.starts))).states
                ahead = Ahead(fit.cell, fit.summary.point, fit.starts, method)
                model = method.model_ahead(fit.cell.layout, ahead.fitted)
                given = fit.starts, self._seed, states, method.paths, requests[row]
                each = of_each_series(model, fit.cell.layout, *given)
                for j, own in enumerate(each):
                    for quantity, values in zip(own.quantities, own.values, strict=True):
                        found.setdefault(quantity, np.full(shape, np.nan))[:, row, :, j] = values
        return {key: own if layout.series else own[..., 0] for key, own in found.items()}
