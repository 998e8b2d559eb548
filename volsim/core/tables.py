"""A fit's tables as NumPy arrays, and how a model declares a table of its own."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from volsim.core.batch import Layout
from volsim.core.fit_result import FitSummary, Paths
from volsim.inference.forecasts import BANDS

MEMBER, OTHER = "member", "other_series"
"""In a fit of several series, the one that a row is about, and the second of a pair. Readers show
the member in place of the fit's own `series`."""

Columns = Mapping[str, type]
"""The type of each column: int, float, bool, str or `numpy.datetime64`."""
BY_DATE: Columns = {"t": int, "date": np.datetime64}
"""The number of a date, from 1, and that date. The fit fills in `date` from `t`."""
WITH_BANDS: Columns = dict.fromkeys(BANDS, float)


class Words(NamedTuple):
    """A column of text, in which each word fills an equal run of rows."""

    each: Sequence[str]


class Piece(NamedTuple):
    """Some rows of a table. A scalar fills its column, and NaN or an omitted column is null."""

    rows: int
    columns: Mapping[str, Any]


def at_the_last_dates(layout: Layout, count: int, **columns: Any) -> Piece:
    return Piece(count, {"t": np.arange(layout.n - count + 1, layout.n + 1), **columns})


class OwnTable(NamedTuple):
    """A table that only some models have. A method lists it in `Estimator.tables`.

    It is then stored with each fit, is an attribute of `volsim.Fit`, and can be queried in SQL.
    """

    name: str
    columns: Columns
    rows: Callable[[Layout, Paths, FitSummary], Iterable[Piece]]
    about: str = ""
    """The docstring of that attribute. Without one there is no attribute."""
    is_kept: bool = True
    """Whether an update that filters only the new dates keeps the earlier rows."""
