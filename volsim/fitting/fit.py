"""One method fitted to one series. It makes each of its tables when that is asked for.

Many series are fitted at once, one in each lane. A series' estimates depend only on itself and its
own stream, so it gets the bits that it would get alone.
"""

import functools
import threading
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa

from volsim.core import fit_result
from volsim.core.base import WithMissing, WithResiduals
from volsim.core.batch import Batch
from volsim.core.estimates import OK
from volsim.core.fit_result import MEMBER, FitResult, FitSummary, Paths, Piece, Words
from volsim.core.fitted_state import FittedState
from volsim.core.forecasting import Forecaster
from volsim.core.mcmc import Mcmc
from volsim.fitting.backtest import RollingCell
from volsim.fitting.cell import FEW_LANES, FitCell, batch_size
from volsim.fitting.columns import SCHEMAS, as_arrow, as_piece, in_zone
from volsim.fitting.forecasts import Ahead, from_each_window
from volsim.inference.diagnostics import by_chain
from volsim.inference.serial import RESIDUAL_TESTS, of_residuals
from volsim.numerics import Floats, lane_count, using_lanes
from volsim.numerics.arrays import keep_freed_memory
from volsim.numerics.streams import JoinedStreams
from volsim.plugins.isolation import end_processes

_ROWS_AT_ONCE = 1_000_000
T = TypeVar("T")
_NOTICEABLE_SECONDS = 0.5


class SeriesFit:
    def __init__(
        self, cell: FitCell, result: FitResult, summary: FitSummary | None = None, lanes: int = 0
    ) -> None:
        """`lanes` is the number that it was fitted with, whose kernels are already loaded."""
        self.cell, self.result, self._lanes = cell, result, lanes or lane_count()
        self.summary = summary or cell.summarise(result)

    def __reduce__(self) -> tuple[Any, ...]:
        result = self.result._replace(paths=self.paths, later=None)
        return SeriesFit, (self.cell, result, self.summary, self._lanes)

    @functools.cached_property
    def paths(self) -> Paths:
        if not self.result.later or self.summary.status != OK:
            return self.result.paths
        with using_lanes(self._lanes), np.errstate(all="ignore"):
            return self.result.later(0)

    @property
    def starts(self) -> FittedState:
        """Its parameters and its last state, as (runs, starts), if its method is `Updatable`."""
        assert self.paths.starts is not None
        return self.paths.starts

    def table(self, name: str) -> Any:
        """One of its tables in Arrow, or None if it has no rows there."""
        return tables_of([self], name)[0]

    def pieces(self, name: str) -> Iterator[Piece]:
        """The rows of any table but `residual_tests`, which are made for many fits at once."""
        cell, kept = self.cell, self.cell.kept.get(name)
        if isinstance(cell, RollingCell):
            yield from from_each_window(cell, self.paths) if name == "forecasts" else ()
            return
        if kept is not None and name != "volatility":
            yield as_piece(kept)
        for piece in self._new_pieces(name):
            if (dates := cell.series.moments) is not None and "t" in piece.columns:
                piece = Piece(piece.rows, {"date": dates[piece.columns["t"] - 1], **piece.columns})
            yield piece

    def _new_pieces(self, name: str) -> Iterable[Piece]:
        cell, method, draws = self.cell, self.cell.estimator, self.result.draws
        match name:
            case "volatility":
                return self._volatility
            case "residuals":
                return self._residuals
            case "forecasts" if isinstance(method, Forecaster):
                return Ahead(cell, self.summary.point, self.starts, method).pieces()
            case "draws" | "diagnostics" if isinstance(method, Mcmc) and draws is not None:
                each = zip(method.sampled(cell.layout), draws.transpose(1, 0, 2), strict=True)
                return _draws(each) if name == "draws" else _diagnostics(each, method.unbounded)
        own = (table for table in method.tables if table.name == name)
        return (x for table in own for x in table.rows(cell.layout, self.paths, self.summary))

    @property
    def _members(self) -> Sequence[str | None]:
        """The names of several series, whose values at a date are side by side in the paths."""
        return self.cell.layout.names[: self.cell.layout.series] or [None]

    @functools.cached_property
    def _volatility(self) -> list[Piece]:
        bands, kept = self.paths.volatility_bands(), self.cell.kept.get("volatility")
        pieces, count = list[Piece](), len(self._members)
        for i, member in enumerate(self._members):
            if kept is not None:
                rows, columns = as_piece(kept.slice(i * len(kept) // count, len(kept) // count))
                pieces.append(Piece(rows, {**columns, MEMBER: member}))
            if own := {name: each[i::count] for name, each in bands.items()}:
                rows = len(own["estimate"])
                piece = fit_result.at_the_last_dates(self.cell.layout, rows, **own, member=member)
                pieces.append(piece)
        return pieces

    def _sd(self, pieces: Iterable[Piece]) -> Floats | None:
        sds = [piece.columns["estimate"] for piece in pieces]
        return np.concatenate(sds) if sds else None

    @functools.cached_property
    def _residuals(self) -> list[Piece]:
        cell, method, z = self.cell, self.cell.estimator, self.paths.residuals
        if z is None and isinstance(method, WithResiduals):
            sd = None if cell.layout.series else self._sd(self._volatility)
            z = method.residuals(cell.batch(), self.summary.point(), sd)
        each = () if z is None else z.reshape(-1, len(self._members)).T
        return [
            fit_result.at_the_last_dates(cell.layout, len(value), value=value, member=member)
            for value, member in zip(each, self._members, strict=False)
        ]

    def to_test(self) -> Iterator[tuple[Floats, Floats | float, int, str | None]]:
        """Each series' residuals, the sd of its errors, the lags in its mean, and its name."""
        method = self.cell.estimator
        if isinstance(method, WithResiduals) and not isinstance(self.cell, RollingCell):
            # A volatility with a band may be smoothed. It has then seen the next residual, and
            # must not give the test of sign bias the sizes of the errors.
            filtered = [piece for piece in self._volatility if "se" not in piece.columns]
            for _, columns in self._residuals:
                z, member = columns["value"], columns[MEMBER]
                sd = self._sd(x for x in filtered if x.columns[MEMBER] == member)
                seen = ~np.isnan(z) if isinstance(method, WithMissing) else slice(None)
                yield z[seen], 1.0 if sd is None else sd[-len(z) :][seen], method.ar_order, member


def _draws(each: Iterable[tuple[str, Floats]]) -> Iterator[Piece]:
    for name, values in each:
        chain, draw = np.indices(values.shape).reshape(2, -1)
        own = {"chain": chain, "draw": draw, "parameter": name, "value": values.ravel()}
        yield Piece(len(draw), own)


def _diagnostics(each: Iterable[tuple[str, Floats]], unbounded: Collection[str]) -> Iterator[Piece]:
    for name, values in each:
        if found := by_chain(1 / values if name in unbounded else values):
            own = {column: np.asarray(each) for column, each in found.items()}
            yield Piece(len(values), {"parameter": name, "chain": np.arange(len(values)), **own})


def _residual_tests(fits: Iterable[tuple[int, SeriesFit]]) -> Iterator[tuple[int, Piece]]:
    if tested := [(key, *each) for key, fit in fits for each in fit.to_test()]:
        keys, zs, sds, orders, members = zip(*tested, strict=True)
        found, tests = of_residuals(zs, sds, orders).swapaxes(1, 2), Words(RESIDUAL_TESTS)
        for key, member, (lags, statistic, p_value) in zip(keys, members, found, strict=True):
            if lags[0] > 0:
                own = {"test": tests, "lags": lags, "statistic": statistic, "p_value": p_value}
                yield key, Piece(len(lags), own | {MEMBER: member})


def pieces_of(fits: Mapping[int, SeriesFit], name: str) -> Iterator[list[tuple[int, Piece]]]:
    """One table's rows for the fits that have estimates, each with its key, a million at a time."""
    sound = ((key, fit) for key, fit in fits.items() if fit.summary.status == OK)
    if name == "residual_tests":
        every = _residual_tests(sound)
    else:
        every = ((key, piece) for key, fit in sound for piece in fit.pieces(name))
    rows = _ROWS_AT_ONCE
    while rows >= _ROWS_AT_ONCE:
        lot, rows = list[tuple[int, Piece]](), 0
        with np.errstate(all="ignore"):
            while rows < _ROWS_AT_ONCE and (each := next(every, None)):
                lot.append(each)
                rows += each[1].rows
        if lot:
            yield lot


def tables_of(fits: Sequence[SeriesFit | None], name: str) -> list[Any]:
    """Each fit's rows of one table in Arrow, or None if it has none."""
    found: list[list[Any]] = [[] for _ in fits]
    for zone in {fit.cell.series.zone for fit in fits if fit}:
        own = {i: fit for i, fit in enumerate(fits) if fit and fit.cell.series.zone == zone}
        for lot in pieces_of(own, name):
            table, first = as_arrow(in_zone(SCHEMAS[name], zone), lot), 0
            for i, piece in lot:
                found[i].append(table.slice(first, piece.rows))
                first += piece.rows
    return [pa.concat_tables(each) if each[1:] else next(iter(each), None) for each in found]


def _kind(cell: FitCell) -> Hashable:
    """Cells of one kind can share a batch."""
    own, batching = cell.series.layout, cell.estimator.batching
    names, n = own.series and own.names, None if batching.takes_any_lengths else own.n
    return id(cell.estimator), own.regressors, own.lags, names, own.compounding, own.positive_as, n


def _batches_of(cells: Sequence[FitCell]) -> Iterator[list[FitCell]]:
    """The cells in groups that can be fitted together, each of similar lengths."""
    kinds: dict[Hashable, list[FitCell]] = {}
    for cell in cells:
        if cell.shares_a_batch and len(cells) > 1:
            kinds.setdefault(_kind(cell), []).append(cell)
        else:
            yield [cell]
    for alike in kinds.values():
        alike.sort(key=lambda cell: len(cell.series.y))
        while alike:
            size = batch_size(alike[-1].estimator, alike[-1].layout)
            yield alike[-size:]
            del alike[-size:]


Shared = dict[tuple[int, ...], dict[str, Any]]
"""Each `Batch.shared`, by the ids of its series."""


def _stacked(cells: Sequence[FitCell], shared: dict[str, Any]) -> Batch:
    method, is_continuous = cells[0].estimator, not any(cell.may_have_ties for cell in cells)
    batch = method.view(Batch.stack([x.series.y for x in cells], [x.series.x for x in cells]))
    layout = replace(cells[0].layout, n=batch.layout.n)
    batch = replace(batch, layout=layout, is_continuous=is_continuous, shared=shared)
    return batch.after(method.dates_skipped)


def _together(cells: Sequence[FitCell], shared: Shared) -> list[FitResult]:
    if not (first := cells[0]).shares_a_batch:
        return [first.fit(first.whole())]
    own = shared.setdefault(tuple(id(cell.series) for cell in cells), {})
    batch = _stacked(cells, own) if cells[1:] else first.batch(1, own)
    streams = JoinedStreams(b"", range(len(cells)), lambda: [x.draws(x.whole()) for x in cells])
    with np.errstate(all="ignore"):  # an overflow is reported as a failure
        found = first.fit_beside(cells, batch, streams)
    return [found.only(row) for row in range(len(cells))] if cells[1:] else [found]


def fit_each(cells: Iterable[FitCell]) -> Iterator[SeriesFit]:
    """Fit the cells, in an order that suits the lanes."""
    keep_freed_memory()
    shared = Shared()
    for batch in _batches_of(list(cells)):
        yield from map(SeriesFit, batch, _together(batch, shared))


def _interruptibly(work: Callable[[], T]) -> T:
    """Do the work on a thread: a kernel does not see Ctrl-C, but the waiting caller does."""
    future: Future[T] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    (thread := threading.Thread(target=run, daemon=True)).start()
    try:
        return future.result()
    finally:
        end_processes(thread.ident)


def fit_and_wait(cells: Sequence[FitCell]) -> list[SeriesFit]:
    """Like `fit_each`, for a caller who may press Ctrl-C. A lone series gets few lanes."""
    keep_freed_memory()
    fits, shared = list[SeriesFit](), Shared()
    is_alone = len({id(cell.series) for cell in cells}) == 1
    for batch in _batches_of(cells):
        first = batch[0]
        is_narrow = is_alone and first.shares_a_batch and first.estimator.batching.has_few_lanes
        lanes = FEW_LANES if is_narrow else lane_count()

        def work(batch: list[FitCell] = batch, lanes: int = lanes) -> list[FitResult]:
            with using_lanes(lanes):
                return _together(batch, shared)

        seconds = first.seconds * max(len(first.whole()), len(batch), lanes)
        is_slow = first.is_users or seconds > _NOTICEABLE_SECONDS
        results = _interruptibly(work) if is_slow else work()
        fits += [SeriesFit(*each, lanes=lanes) for each in zip(batch, results, strict=True)]
    return fits
