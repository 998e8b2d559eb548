"""The result of fitting one real series: estimates, draws, paths by date, and the last state."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from volsim.core.batch import Layout
from volsim.core.estimates import OK, Estimates
from volsim.core.fitted_state import FittedState
from volsim.inference import COLUMNS
from volsim.inference.forecasts import BANDS
from volsim.inference.paths import bands, plain_bands, pooled
from volsim.numerics import Floats

MEMBER, OTHER = "member", "other_series"
"""In a fit of several series, the one that a row is about, and the second of a pair. Readers show
the member in place of the fit's own `series`."""

Columns = Mapping[str, type]
"""The type of each column: int, float, bool, str or `numpy.datetime64`."""
BY_DATE: Columns = {"t": int, "date": np.datetime64}
"""The number of a date, from 1, and that date. The fit fills in `date` from `t`."""
WITH_BANDS: Columns = dict.fromkeys(BANDS, float)


class Paths(NamedTuple):
    """A fit's paths over the last dates of a series, and their ends, with a row for each chain.

    With several series, a date's series are side by side along the axis of dates.
    """

    starts: FittedState | None = None  # (chains, starts), from which a `FittedModel` goes on
    moments: Floats | None = None  # (chains, Moments, n) of the log variance: see inference.paths
    volatility: Floats | None = None  # (chains, n), in place of moments if it is known exactly
    residuals: Floats | None = None  # (1, dates), in place of `WithResiduals.residuals`
    own: Mapping[str, Floats] = {}
    """Any other arrays, from which the method's `OwnTable`s are made."""

    def arrays(self) -> dict[str, Any]:
        """All the arrays that it has, by name. `of` is the inverse."""
        *usual, own = self
        return {k: x for k, x in zip(self._fields, usual, strict=False) if x is not None} | {**own}

    @classmethod
    def of(cls, arrays: Mapping[str, Any]) -> "Paths":
        usual = {name: x for name, x in arrays.items() if name in cls._fields}
        return cls(**usual, own={name: x for name, x in arrays.items() if name not in usual})

    def volatility_bands(self) -> dict[str, Floats]:
        """The columns of the table `volatility`, with all the chains pooled."""
        if self.moments is not None:
            return bands(pooled(self.moments))
        return {} if self.volatility is None else {"estimate": self.volatility[0]}


class Earlier(NamedTuple):
    """What an update takes over from the fit of a series that has since grown."""

    point: Mapping[str, float]
    starts: FittedState  # of all the chains
    new: int  # the number of dates added


class FitResult(NamedTuple):
    """The result of fitting one real series, with a row for each chain, or a single row."""

    estimates: Estimates
    draws: Floats | None = None  # (chains, sampled parameters, draws)
    paths: Paths = Paths()
    later: Callable[[int], Paths] | None = None
    """Computes a row's paths on demand, in a method of one run. Failed rows are never asked for."""

    def paths_of(self, row: int) -> Paths:
        if self.later:
            return self.later(row)
        return Paths.of({name: each[row : row + 1] for name, each in self.paths.arrays().items()})

    def starts_of(self, row: int) -> FittedState:
        starts = self.paths_of(row).starts
        assert starts is not None
        return starts

    def only(self, row: int) -> "FitResult":
        """The result for one row, in a method of one run."""
        later = self.later
        own = Paths() if later else self.paths_of(row)
        estimates = self.estimates.take(slice(row, row + 1))
        return FitResult(estimates, None, own, later and (lambda _: later(row)))

    @classmethod
    def join(cls, parts: Sequence["FitResult"]) -> "FitResult":
        """Concatenate the results of consecutive chains."""
        if len(parts) == 1:
            return parts[0]
        estimates, draws, paths, _ = zip(*parts, strict=True)
        each = [own.arrays() for own in paths]
        joined = Paths.of({name: np.concatenate([x[name] for x in each]) for name in each[0]})
        every = None if draws[0] is None else np.concatenate(draws)
        return cls(Estimates.join(estimates), every, joined)


NUMBERS = (*COLUMNS, "median", "hdi_lower", "hdi_upper", "mcse", "ess_bulk", "ess_tail", "rhat")


class FitSummary(NamedTuple):
    """The estimates of one series under one method, and whether they can be trusted."""

    parameters: list[str | None]
    numbers: Floats  # (parameters, NUMBERS), or no columns if there are no estimates
    status: str = OK
    warning: str | None = None
    note: str | None = None  # in plain words, if anything is wrong
    concerned: Mapping[str, str] = {}
    """The parameters that a warning is about, each with the first such warning."""

    @classmethod
    def without_estimates(cls, status: str, note: str | None = None) -> "FitSummary":
        return cls([None], np.empty((1, 0)), status, None, note)

    def point(self) -> dict[str, float]:
        return dict(zip(map(str, self.parameters), self.numbers[:, 0].tolist(), strict=True))

    def as_json(self) -> dict[str, Any]:
        return self._asdict() | {"numbers": self.numbers.tolist()}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "FitSummary":
        return cls(**fields)._replace(numbers=np.array(fields["numbers"], np.float64))


class Words(NamedTuple):
    """A column of text, in which each word fills an equal run of rows."""

    each: Sequence[str]


class Piece(NamedTuple):
    """Some rows of a table. A scalar fills its column, and NaN or an omitted column is null."""

    rows: int
    columns: Mapping[str, Any]


def at_the_last_dates(layout: Layout, count: int, **columns: Any) -> Piece:
    return Piece(count, {"t": np.arange(layout.n - count + 1, layout.n + 1), **columns})


class Shares(NamedTuple):
    """A figure of probabilities by date, stacked so that they add up to 1."""

    of: str  # the column that says whose each is
    column: str
    caption: str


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
    figure: Shares | None = None
    """Its figure in a report, which `Fit.plot` draws under the table's name."""


PATH = "path of "
"""The start of a key of `Paths.own` that has a latent quantity's `Moments`, or its values."""


def _latent(layout: Layout, paths: Paths, _: FitSummary) -> Iterator[Piece]:
    for key, own in paths.own.items():
        if key.startswith(PATH):
            each = plain_bands(pooled(own)) if own.ndim == 3 else {"estimate": own[0]}
            yield at_the_last_dates(layout, own.shape[-1], quantity=key.removeprefix(PATH), **each)


PATHS = OwnTable(
    "paths",
    {"quantity": str, **BY_DATE, **WITH_BANDS},
    _latent,
    """A DataFrame of a fit's other latent quantities at each date, with any 95% bands.

    >>> y = volsim.simulate("tv_gqarch_m", n=100)
    >>> sorted(set(volsim.fit(y, "tv_gqarch_m.bayes", draws=500).paths.quantity))
    ['price_of_risk', 'variance']
    """,
)
