"""Fit one method to the rows of an array, with the bits of a fit but none of its bookkeeping."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from volsim.core.base import Estimator, WithMissing
from volsim.core.batch import Batch, Layout
from volsim.core.estimates import OK, blank_table
from volsim.core.fit_result import MEMBER, FitResult
from volsim.core.fitted import Request
from volsim.core.forecasting import Forecaster, Steps
from volsim.core.joint.estimator import JointForecaster
from volsim.core.settings import build
from volsim.data.series.preparing import FLAT, SIZES, Series
from volsim.data.series.transforms import Inverse
from volsim.errors import InputError
from volsim.fitting.cell import FEW_LANES, FitCell, batch_size
from volsim.fitting.fit import SeriesFit
from volsim.fitting.forecasts import of_each_series
from volsim.fitting.plan import unfit
from volsim.inference import COLUMNS
from volsim.inference.forecasts import FIELDS, Quantity, quantities_of
from volsim.numerics import Bools, Floats, Integers, lane_count, using_lanes
from volsim.numerics.streams import JoinedStreams
from volsim.plugins.calls import BadResult
from volsim.plugins.isolation import in_this_process
from volsim.plugins.returned import numbers, with_constant


def _array(given: Any, name: str) -> Floats:
    """A copy in C order, so that later results do not depend on what becomes of the original."""
    try:
        return np.ascontiguousarray(numbers(given, name))
    except BadResult as error:
        raise InputError(f"{error}, in rows of one length") from None


def _regressors(given: Any, count: int, n: int, is_one: bool, rows: str = "dates") -> Floats:
    """With the constant, as (datasets, n, regressors)."""
    if given is None:
        return np.broadcast_to(1.0, (count, n, 1))
    x = _array(given, "x")
    own = x[..., None] if x.shape == (n,) or (x.shape == (count, n) and not is_one) else x
    if own.shape[:-1] not in ((n,), (count, n)):
        shapes = f"({n}, regressors)" + ("" if is_one else f" or ({count}, {n}, regressors)")
        raise InputError(
            f"x has the shape {x.shape}, and needs {shapes}, with a row for the {rows}"
        )
    own = with_constant(own)
    return np.broadcast_to(own, (count, n, own.shape[-1]))


def as_batch(y: Any, x: Any, method: Estimator) -> tuple[Batch, bool]:
    """The datasets, and whether they were given as one without a first axis."""
    y = _array(y, "y")
    takes_x_as_series = x is not None and (y.ndim == 1 or (y.ndim, np.ndim(x)) == (2, 3))
    axes = 2 if method.joint and not takes_x_as_series else 1
    if y.ndim not in (axes, axes + 1) or not y.size:
        each = "dates, series" if axes == 2 else "dates"
        raise InputError(
            f"y has the shape {y.shape}, and {method.short_name()} needs (datasets, {each}), or "
            f"({each}{',' if axes == 1 else ''}) for one dataset"
        )
    y = y[None] if (is_one := y.ndim == axes) else y
    x = _regressors(x, len(y), y.shape[1], is_one)
    layout = Layout(y.shape[1], x.shape[2], series=sum(y.shape[2:]))
    if problem := unfit("a dataset", method.view(layout), method, ""):
        axes_are = f"y has the shape {y.shape[is_one:]}, with {layout.n:,} dates"
        raise InputError(f"{problem.removesuffix('.')}. {axes_are}")
    return Batch(layout, y, x), is_one


@dataclass(frozen=True, eq=False)
class _Row(Series):
    @functools.cached_property
    def layout(self) -> Layout:
        count = sum(self.y.shape[1:]) + self.x.shape[1] - 1
        return replace(super().layout, names=tuple(f"series {j + 1}" for j in range(count)))


class ArrayFit:
    """`table` is (datasets, parameters, COLUMNS), with NaN for a dataset that is not `ok`."""

    def __init__(self, method: Estimator, batch: Batch, seed: int) -> None:
        self.method, self._batch, self._seed = method, batch, seed
        self._cell = functools.cache(self._new_cell)
        self.parameters = (first := self._cell(0)).parameters
        self.table, self.ok = (
            blank_table(len(batch.y), len(self.parameters)),
            np.zeros(len(batch.y), bool),
        )
        self._results: list[tuple[Integers, FitResult]] = []
        is_narrow = len(batch.y) <= FEW_LANES and method.batching.has_few_lanes
        self._lanes = FEW_LANES if is_narrow and first.shares_a_batch else lane_count()
        with np.errstate(all="ignore"), using_lanes(self._lanes):
            is_sound, is_positive = self._checked()
            if not first.shares_a_batch:
                self._one_at_a_time(np.flatnonzero(is_sound))
                return
            size = batch_size(method, first.layout)
            for kind, mask in (("level", is_positive), ("", ~is_positive)):
                rows = np.flatnonzero(is_sound & mask)
                for at in range(0, len(rows), size):
                    self._together(rows[at : at + size], kind)

    def _new_cell(self, row: int) -> FitCell:
        y = self._batch.y[row]
        first, *others = (Inverse("none", True, 0.0, x) for x in np.ravel(y[-1]).tolist())
        return FitCell(
            self._seed, self.method, _Row(y, self._batch.x[row], None, first, others=(*others,))
        )

    def _checked(self) -> tuple[Bools, Bools]:
        """Which datasets a fit would take, and which it would read as a positive measure."""
        (y, x), method = (self._batch.y, self._batch.x), self.method
        low, high = y.min(axis=1), y.max(axis=1)
        has_gaps = np.isnan(low) if isinstance(method, WithMissing) else np.zeros(len(y), bool)
        is_positive = low >= 0 if y.ndim == 2 else np.zeros(len(y), bool)
        if np.count_nonzero(has_gaps):
            low, high = np.fmin.reduce(y, 1), np.fmax.reduce(y, 1)
        largest = np.maximum(high, -low)
        is_sound = (low < high - FLAT * largest) & (SIZES[0] < largest) & (largest < SIZES[1])
        is_sound = is_sound.all(axis=1) if y.ndim == 3 else is_sound
        is_sound &= x.shape[2] == 1 or np.isfinite(x).all(axis=(1, 2))
        may_be_collinear = isinstance(method, JointForecaster) and method.expects_returns
        for row in np.flatnonzero(is_sound & (has_gaps | may_be_collinear)).tolist():
            has_ends = not np.isnan(y[row, [0, -1]]).any()
            is_sound[row] = has_ends and not method.check_data(self._cell(row).batch())
        return is_sound, is_positive

    def _together(self, rows: Integers, positive_as: str) -> None:
        batch = self._batch if len(rows) == len(self.ok) else self._batch.take(rows)
        batch = replace(batch, layout=replace(batch.layout, positive_as=positive_as))
        cells = map(self._cell, rows.tolist())
        each = functools.cache(lambda: [cell.draws(cell.whole()) for cell in cells])
        own = self.method.view(batch).after(self.method.dates_skipped)
        found = self._cell(0).fit_beside([], own, JoinedStreams(b"", range(len(rows)), each))
        self.ok[rows] = is_ok = ~found.estimates.failed
        self.table[rows[is_ok]] = found.estimates.table[is_ok]
        self._results.append((rows, found))

    def _one_at_a_time(self, rows: Integers) -> None:
        for row in rows.tolist():
            with in_this_process():
                fit = SeriesFit(cell := self._cell(row), cell.fit(cell.whole()))
            if fit.summary.status == OK:
                self.ok[row], self.table[row] = True, fit.summary.numbers[:, : len(COLUMNS)]
                fit.result = fit.result._replace(draws=None)
                self._fits[row] = fit

    @functools.cached_property
    def _fits(self) -> dict[int, SeriesFit]:
        each = (
            (row, found, i) for rows, found in self._results for i, row in enumerate(rows.tolist())
        )
        return {
            row: SeriesFit(self._cell(row), found.only(i), lanes=self._lanes)
            for row, found, i in each
            if self.ok[row]
        }

    def by_date(self, table: str, column: str) -> Floats:
        layout, has_any = self._cell(0).layout, False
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
        model, layout = method.fitted_model(self._cell(0).layout), self._cell(0).layout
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
        if horizon is not None:
            steps = build(Steps, {"horizon": horizon, "paths": method.paths}, "")
            method = method.model_copy(update={"horizon": steps.horizon})
        requests, layout = list(self._requests(method, x)), self._cell(0).layout
        shape = len(FIELDS), len(self.ok), method.horizon, max(layout.series, 1)
        found = {
            each: np.full(shape, np.nan)
            for each in quantities_of(requests[0].probabilities * (not layout.series))
        }
        with np.errstate(all="ignore"):
            for row, fit in self._fits.items():
                states = fit.cell.draws(range(len(fit.starts))).states
                each = of_each_series(
                    method, fit.cell.layout, fit.starts, self._seed, states, requests[row]
                )
                for j, own in enumerate(each):
                    for quantity, values in zip(own.quantities, own.values, strict=True):
                        found.setdefault(quantity, np.full(shape, np.nan))[:, row, :, j] = values
        return {key: own if layout.series else own[..., 0] for key, own in found.items()}
