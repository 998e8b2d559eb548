"""A fit's tables besides its summary."""

import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from volsim.core.fit_result import FitResult, Paths
from volsim.core.forecasting import Forecaster
from volsim.core.joint.pairs import reported_pairs
from volsim.core.mcmc import Mcmc
from volsim.fitting.backtest import RollingCell
from volsim.fitting.cell import FitCell
from volsim.fitting.columns import MEMBER, STORED, Piece, Words, as_arrow, in_zone
from volsim.fitting.forecasts import as_rows, from_the_end, members_of
from volsim.fitting.summary import NUMBERS, Report
from volsim.fitting.updated import UpdatedCell
from volsim.inference import paths
from volsim.inference.diagnostics import by_chain
from volsim.inference.forecasts import BANDS
from volsim.inference.serial import RESIDUAL_TESTS, of_residuals
from volsim.numerics import Floats
from volsim.store.models import as_piece

_ROWS_AT_ONCE = 1_000_000


def _draws(method: Mcmc, cell: FitCell, draws: Floats) -> Iterator[Piece]:
    chain, draw = np.indices(draws.shape[::2]).reshape(2, -1)
    for name, values in zip(method.sampled(cell.layout), draws.transpose(1, 0, 2), strict=True):
        own = {"chain": chain, "draw": draw, "parameter": name, "value": values.ravel()}
        yield Piece("draws", len(draw), own)


def _diagnostics(method: Mcmc, cell: FitCell, draws: Floats) -> Iterator[Piece]:
    for name, values in zip(method.sampled(cell.layout), draws.transpose(1, 0, 2), strict=True):
        if found := by_chain(1 / values if name in method.unbounded else values):
            own = {column: np.asarray(each) for column, each in found.items()}
            yield Piece(
                "diagnostics",
                len(draws),
                {"parameter": name, "chain": np.arange(len(draws)), **own},
            )


def _latent(cell: FitCell, latent: Floats) -> Iterator[Piece]:
    dates, step = cell.series.moments, max(_ROWS_AT_ONCE // latent.shape[2], 1)
    for chain, draws in enumerate(latent):
        for first in range(0, len(draws), step):
            values = draws[first : first + step]
            draw, t = np.indices(values.shape).reshape(2, -1)
            when = {"t": t + 1, "date": None if dates is None else dates[t]}
            yield Piece(
                "latent",
                len(t),
                {"chain": chain, "draw": first + draw, **when, "value": values.ravel()},
            )


def _at_the_last_dates(table: str, cell: FitCell, count: int, **columns: Any) -> Piece:
    n, dates = cell.layout.n, cell.series.moments
    when = {
        "t": np.arange(n - count + 1, n + 1),
        "date": None if dates is None else dates[n - count :],
    }
    return Piece(table, count, when | columns)


def _volatility(own: Paths) -> dict[str, Floats]:
    if own.moments is not None:
        return paths.bands(paths.pooled(own.moments))
    return {} if own.volatility is None else {"estimate": own.volatility[0]}


def _of_each_series(cell: FitCell, own: Paths, summary: Report, earlier: Any) -> Iterator[Piece]:
    """The volatility and residuals of several series. An update keeps the rows `earlier`."""
    g, bands = cell.layout.series, _volatility(own)
    z = own.residuals
    z = cell.estimator.residuals(cell.batch(), summary.point(), None) if z is None else z
    for i, name in enumerate(cell.layout.names[:g]):
        if earlier is not None:
            yield Piece.of("volatility", earlier.slice(i * len(earlier) // g, len(earlier) // g))
        if columns := {key: each[i::g] for key, each in bands.items()}:
            count = len(columns["estimate"])
            yield _at_the_last_dates("volatility", cell, count, **columns, **{MEMBER: name})
        if z is not None:
            value = z.reshape(-1, g)[:, i]
            yield _at_the_last_dates("residuals", cell, len(value), value=value, **{MEMBER: name})


def _correlations(cell: FitCell, own: Paths, summary: Report) -> Iterator[Piece]:
    """A correlation that never changes has its estimate and interval at every date."""
    pairs, places = (
        reported_pairs(cell.layout.series),
        {x: i for i, x in enumerate(summary.parameters)},
    )
    if own.correlations is not None:
        count, bands = own.correlations.shape[2], {"estimate": own.correlations.ravel()}
    elif pairs.names and pairs.names[0] in places:
        rows, count = summary.numbers[[places[name] for name in pairs.names]], cell.layout.n
        bands = {name: rows[:, NUMBERS.index(name)].repeat(count) for name in BANDS}
    else:
        return
    when = _at_the_last_dates("correlations", cell, count).columns
    columns = {key: None if x is None else np.tile(x, len(pairs.first)) for key, x in when.items()}
    members = members_of(pairs, cell.layout.names)
    yield Piece("correlations", count * len(pairs.first), {**columns, **bands, **members})


def _by_date(cell: FitCell, own: Paths) -> Iterator[Piece]:
    if bands := _volatility(own):
        yield _at_the_last_dates("volatility", cell, len(bands["estimate"]), **bands)
    if own.price is not None and own.price_unit is not None:
        price = paths.plain_bands(paths.pooled(own.price))
        price = {name: own.price_unit[0] * values for name, values in price.items()}
        for name, each in {"price_of_risk": price, "variance": paths.squared_bands(bands)}.items():
            yield _at_the_last_dates("paths", cell, own.price.shape[2], quantity=name, **each)
    if own.regimes is not None:
        for number, (filtered, smoothed) in enumerate(own.regimes.mean(axis=0).swapaxes(0, 1), 1):
            yield _at_the_last_dates(
                "regimes", cell, len(smoothed), regime=number, filtered=filtered, smoothed=smoothed
            )
    if own.latent is not None:
        yield from _latent(cell, own.latent)


def _pieces(cell: FitCell, found: FitResult, summary: Report) -> Iterator[Piece]:
    own, method = found.later(0) if found.later else found.paths, cell.estimator
    if isinstance(cell, RollingCell) and own.scored is not None:
        each = zip(cell.quantities, own.scored.swapaxes(0, 1), strict=True)
        yield from (as_rows(cell.series, cell.origins, [x], values[None]) for x, values in each)
        return
    if isinstance(method, Mcmc) and found.draws is not None:
        yield from _draws(method, cell, found.draws)
        yield from _diagnostics(method, cell, found.draws)
    if own.starts is not None:
        yield as_piece(cell.series, own.starts)
        yield from from_the_end(cell, method, own.starts) if isinstance(method, Forecaster) else ()
    kept, sds = cell.tables if isinstance(cell, UpdatedCell) else {}, []
    if cell.layout.series:
        yield from (Piece.of(name, rows) for name, rows in kept.items() if name != "volatility")
        yield from _of_each_series(cell, own, summary, kept.get("volatility"))
        yield from _correlations(cell, own, summary)
        return
    for piece in itertools.chain(itertools.starmap(Piece.of, kept.items()), _by_date(cell, own)):
        sds += [piece.columns["estimate"]] if piece.table == "volatility" else []
        yield piece
    if own.residuals is not None:
        z = own.residuals[0]
    else:
        z = method.residuals(cell.batch(), summary.point(), np.concatenate(sds) if sds else None)
    if z is not None:
        yield _at_the_last_dates("residuals", cell, len(z), value=z)


def _residual_tests(
    residuals: Sequence[tuple[FitCell, Floats, Floats | float, str | None]],
) -> Iterator[tuple[int, Piece]]:
    (cells, zs, sds, members), tests = zip(*residuals, strict=True), Words(RESIDUAL_TESTS)
    found = of_residuals(zs, sds, [cell.estimator.ar_order for cell in cells]).swapaxes(1, 2)
    for cell, member, (lags, statistic, p_value) in zip(cells, members, found, strict=True):
        if lags[0] > 0:
            own = {"test": tests, "lags": lags, "statistic": statistic, "p_value": p_value}
            yield cell.id, Piece("residual_tests", len(lags), own | {MEMBER: member})


def _all_pieces(fitted: Iterable[tuple[FitCell, FitResult, Report]]) -> Iterator[tuple[int, Piece]]:
    residuals = []
    for cell, found, summary in fitted:
        sds = []
        for piece in _pieces(cell, found, summary):
            # A volatility with a band may be smoothed. It has then seen the next residual, and
            # must not give the test of sign bias the sizes of the errors.
            is_filtered = piece.table == "volatility" and "se" not in piece.columns
            sds += [piece.columns["estimate"]] if is_filtered else []
            if piece.table == "residuals":
                z = piece.columns["value"]
                sd, sds = np.concatenate(sds)[-len(z) :] if sds else 1.0, []
                z = z[~np.isnan(z)] if cell.estimator.season else z
                residuals.append((cell, z, sd, piece.columns.get(MEMBER)))
            yield cell.id, piece
    if residuals:
        yield from _residual_tests(residuals)


def tables(
    fitted: Iterable[tuple[FitCell, FitResult, Report]], zone: str | None
) -> Iterator[tuple[str, Any]]:
    """The tables of cells that have estimates, as named Arrow tables of bounded size.

    Within a table, the rows of one cell are consecutive.
    """
    waiting, rows = dict[str, list[tuple[int, Piece]]](), dict.fromkeys(STORED, 0)
    for cell, piece in _all_pieces(fitted):
        waiting.setdefault(name := piece.table, []).append((cell, piece))
        rows[name] += piece.rows
        if rows[name] >= _ROWS_AT_ONCE:
            rows[name] = 0
            yield name, as_arrow(in_zone(STORED[name], zone), waiting.pop(name))
    by_extent: dict[Any, Any] = {}
    for name, pieces in waiting.items():
        # Tables with one row for each of the same last dates can share memory.
        is_by_date = name in ("volatility", "residuals")
        extent = tuple((cell, piece.rows) for cell, piece in pieces) if is_by_date else name
        by_extent[extent] = as_arrow(in_zone(STORED[name], zone), pieces, by_extent.get(extent))
        yield name, by_extent[extent]
