"""Pairs of series, and the names and matrices of their correlations."""

import functools
from collections.abc import Iterator, Mapping, Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import PlainValidator

from volsim.core import fit_result
from volsim.core.batch import Layout
from volsim.core.fit_result import FitSummary, OwnTable, Paths, Piece, Words
from volsim.core.settings import SettingError
from volsim.errors import brief
from volsim.numerics import Floats

MANY_SERIES = 30
"""Above so many series, only adjacent pairs are reported, and the defaults do less work."""


class Pairs(NamedTuple):
    """The indices of two series, of which the first is the earlier."""

    first: NDArray[np.intp]
    second: NDArray[np.intp]

    @property
    def names(self) -> list[str]:
        return [f"correlation_{i + 1}_{j + 1}" for i, j in zip(*self, strict=True)]

    def members(self, series: Sequence[str]) -> dict[str, Words]:
        """The columns that name each pair, in a table with an equal run of rows for each."""
        both = zip((fit_result.MEMBER, fit_result.OTHER), self, strict=True)
        return {column: Words([series[i] for i in each]) for column, each in both}


@functools.lru_cache(maxsize=16)
def all_pairs(series: int) -> Pairs:
    return Pairs(*np.triu_indices(series, 1))


def adjacent_pairs(series: int) -> Pairs:
    return Pairs(np.arange(series - 1), np.arange(1, series))


def reported_pairs(series: int) -> Pairs:
    return all_pairs(series) if series <= MANY_SERIES else adjacent_pairs(series)


def correlation_matrix(values: Mapping[str, Any] | NDArray[Any], series: int) -> Floats:
    """The matrix of the named correlations, which may be arrays, as (…, series, series)."""
    pairs = all_pairs(series)
    each = np.stack(np.broadcast_arrays(*(values[name] for name in pairs.names)), axis=-1)
    found = np.ones((*each.shape[:-1], series, series))
    found[..., pairs.first, pairs.second] = found[..., pairs.second, pairs.first] = each
    return found


def _one_or_a_matrix(written: Any) -> Any:
    cells = np.array(written, object)
    is_misshapen = cells.ndim not in (0, 2)
    if is_misshapen or not all(type(x) in (int, float) and abs(x) <= 1 for x in cells.flat):
        problem = f"must be a number from -1 to 1, or a list of rows of them, not {brief(written)}"
        raise ValueError(problem)
    return (cells.astype(np.float64) + 0.0).tolist()


Correlations = Annotated[Any, PlainValidator(_one_or_a_matrix)]
"""The setting of a process: one correlation for every pair, or their matrix."""


def matrix_of_setting(given: Correlations, series: int) -> Floats:
    """Raises `SettingError` if it is no correlation matrix of so many series."""
    r = np.array(given) if np.ndim(given) else np.where(np.eye(series) > 0, 1.0, given)
    if r.shape != (series, series):
        raise SettingError("correlation", f"must be {series} × {series}, as dimension is {series}")
    if (r != r.T).any() or (r.diagonal() != 1).any():
        raise SettingError("correlation", "must be symmetric, with ones on its diagonal")
    if np.linalg.eigvalsh(r)[0] < 1e-8:
        raise SettingError("correlation", f"must be positive definite for {series} series")
    return r


def with_dimension(given: Mapping[str, Any], keys: Sequence[str]) -> dict[str, Any]:
    """A process's settings. Unless `dimension` is set, a list under one of those keys gives it."""
    lengths = [len(x) for key in keys if isinstance(x := given.get(key), list) and x[1:]]
    return {"dimension": lengths[0], **given} if lengths else dict(given)


def _correlations(layout: Layout, paths: Paths, summary: FitSummary) -> Iterator[Piece]:
    """From (1, pairs, dates). One that never changes has its estimate and interval at each date."""
    pairs, places = reported_pairs(layout.series), {x: i for i, x in enumerate(summary.parameters)}
    if (moving := paths.own.get("correlations")) is not None:
        count, bands = moving.shape[2], {"estimate": moving.ravel()}
    elif pairs.names and pairs.names[0] in places:
        rows, count = summary.numbers[[places[name] for name in pairs.names]], layout.n
        columns = dict(zip(fit_result.NUMBERS, rows.T, strict=False))
        bands = {name: columns[name].repeat(count) for name in fit_result.WITH_BANDS}
    else:
        return
    t = np.tile(fit_result.at_the_last_dates(layout, count).columns["t"], len(pairs.first))
    yield Piece(len(t), {"t": t, **bands, **pairs.members(layout.names)})


CORRELATIONS = OwnTable(
    "correlations",
    {**fit_result.BY_DATE, **fit_result.WITH_BANDS, fit_result.MEMBER: str, fit_result.OTHER: str},
    _correlations,
    """A DataFrame of the conditional correlation of each pair of series at each date.

    >>> len(volsim.fit(volsim.simulate("dcc", n=500, dimension=2), "dcc.mle").correlations)
    500
    """,
    is_kept=False,
)
