"""Load a folder's fits. Those that can go on have a row in the private table `models`:

description   JSON: the names and shape of the starts, the [data] settings, and the columns read
starts        the parameters and the last state, as little-endian doubles
keys, values  those columns as they were read, one after another: 64-bit dates or rows, and doubles
"""

import contextlib
import functools
import itertools
import json
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self, cast

import numpy as np

from volsim.core.base import Estimator
from volsim.core.batch import Layout
from volsim.core.estimates import Estimates
from volsim.core.fit_result import Earlier, FitResult, Paths, Piece
from volsim.core.fitted_state import FittedState, as_starts, names_of
from volsim.core.regression.process import MAX_REGRESSORS
from volsim.core.settings import build
from volsim.core.updating import Refiltering
from volsim.data.notation.numbered_dates import UNIT
from volsim.data.series.observations import Origin, RawColumn
from volsim.data.series.preparing import Series
from volsim.data.table import Data
from volsim.errors import InputError, argument
from volsim.fitting.cell import FitCell, as_seen_by
from volsim.fitting.extending import made_from
from volsim.fitting.fit import SeriesFit
from volsim.fitting.fits import Fits, Method, summary_or_gap
from volsim.inference import COLUMNS
from volsim.inference.criteria import CRITERIA
from volsim.models.registry import METHODS
from volsim.store.bundles import Bundles
from volsim.store.earlier import EARLIER_DATA_DEFAULTS
from volsim.store.inventory import MODELS


def model_row(fit: SeriesFit) -> Piece:
    series, starts = fit.cell.series, fit.starts
    assert series.origin
    data, own, regressors = series.origin
    columns = (*own, *regressors)
    description = {
        "names": names_of(starts),
        "runs": len(starts),
        "data": data.model_dump(exclude_defaults=True, exclude={"path"})
        | {name: getattr(data, name) for name in EARLIER_DATA_DEFAULTS},
        "columns": [[each.name, len(each.keys)] for each in columns],
        "means": [each.subtracted_mean for each in series.inverses],
        "has_dates": series.moments is not None,
        "zone": series.zone,
        "carried_after": series.carried_after,
    }
    row = {"description": json.dumps(description).encode(), "starts": starts.tobytes()}
    row["keys"] = b"".join(each.keys.tobytes() for each in columns)
    row["values"] = b"".join(each.values.tobytes() for each in columns)
    return Piece(1, row)


@functools.lru_cache(maxsize=64)
def _data(settings: str) -> Data:
    return Data.model_construct(**EARLIER_DATA_DEFAULTS | json.loads(settings))


def _series_and_starts(row: dict[str, bytes]) -> tuple[Series, FittedState]:
    about = json.loads(row["description"])
    keys = np.frombuffer(row["keys"], UNIT if about["has_dates"] else "<i8")
    values = np.frombuffer(row["values"], "<f8")
    (names, counts) = zip(*about["columns"], strict=True)
    spans = itertools.starmap(slice, itertools.pairwise([0, *itertools.accumulate(counts)]))
    columns_at = zip(names, spans, strict=True)
    columns = tuple(RawColumn(name, keys[at], values[at]) for name, at in columns_at)
    count = len(about["means"])
    origin = Origin(_data(json.dumps(about["data"])), columns[:count], columns[count:])
    starts = np.frombuffer(row["starts"], "<f8").reshape(about["runs"], -1, len(about["names"]))
    series, _ = made_from(origin, about["zone"], about["means"], about.get("carried_after"))
    return series, as_starts(about["names"], starts)


@functools.lru_cache(maxsize=256)
def estimator_of(identity: str) -> Estimator | None:
    """A stored cell's estimator, or None if that would call a user's function."""
    settings = json.loads(identity)
    with contextlib.suppress(KeyError, ValueError, InputError):
        if isinstance(method := settings.pop("method"), dict):
            from volsim.models.own.classes import from_identity

            return cast(Estimator, build(from_identity(method), settings, ""))
        if method != "gmm":
            return build(METHODS[method], settings, "")
    return None


@functools.lru_cache(maxsize=256)
def _method(name: str, identity: str, series: int, reported: tuple[str, ...]) -> Method:
    """Its layout has as many regressors as make the estimator report those quantities."""
    estimator, wanted = estimator_of(identity), [x for x in reported if x not in CRITERIA]
    for k in range(1, MAX_REGRESSORS + 1) if estimator and reported else ():
        assert estimator
        layout = estimator.view(Layout(10**6, k, series=series))
        if (names := [x for x in estimator.parameters(layout) if x not in CRITERIA]) == wanted:
            return Method(name, reported, estimator, layout)
        if len(names) > len(wanted):
            break
    return Method(name, reported, estimator, None)


class _Loaded(SeriesFit):
    """A fit whose tables are in the store."""

    read: Callable[[str], Any]

    def table(self, name: str) -> Any:
        return self.read(name)


class StoredFits(Fits):
    def __init__(self, bundles: Bundles, catalog: Any, rolls: bool, account: Any) -> None:
        self._bundles, self.catalog, self.rolls, self.account = bundles, catalog, rolls, account
        self._cells, stored = catalog["cell"].to_pylist(), bundles.summaries
        each = zip(self._cells, catalog["parameters"].to_pylist(), strict=True)
        self.summaries = [summary_or_gap(stored.get(cell), names) for cell, names in each]

    @functools.cached_property
    def identities(self) -> list[dict[str, Any]]:  # type: ignore[override]
        return list(map(json.loads, self.catalog["identity"].to_pylist()))

    @functools.cached_property
    def methods(self) -> list[Method]:  # type: ignore[override]
        names, reported = (self.catalog[x].to_pylist() for x in ("method", "parameters"))
        return [
            _method(name, json.dumps(own["estimator"]), len(own.get("columns", ())), tuple(x))
            for name, own, x in zip(names, self.identities, reported, strict=True)
        ]

    def rows(self, name: str) -> list[Any]:
        return list(map(self._bundles.rows(name, self._cells).get, self._cells))

    def _stored(self) -> Iterator[tuple[Series, FittedState] | None]:
        for rows, (_, _, method, _) in zip(self.rows(MODELS), self.methods, strict=True):
            if rows is None:
                yield None
            else:
                series, starts = _series_and_starts(rows.to_pylist()[0])
                yield as_seen_by(series, method) if method else series, starts

    def series(self) -> list[Series | None]:
        return [each and each[0] for each in self._stored()]

    def _load(self, row: int, series: Series, starts: FittedState) -> SeriesFit:
        identity, method = self.identities[row], self.methods[row].estimator
        if not method or series.identity != identity["data"]:
            again = f"Fit it again with {argument('overwrite', True)}"
            raise InputError(f"the stored model does not match its data. {again}")
        summary, cell = self.summaries[row], FitCell(identity["seed"], method, series)
        is_outdated = self.catalog["revision"][row].as_py() != cell.revision
        if is_outdated and isinstance(method, Refiltering):
            # An earlier revision's last state may be wrong, but its estimates give the right one.
            earlier, streams = Earlier(summary.point(), starts.ravel(), 0), cell.draws(range(1))
            with np.errstate(all="ignore"):
                paths = method.update(cell.batch(), [earlier], streams)(0)
            starts = starts if paths.starts is None else paths.starts
        estimates = Estimates(summary.numbers[None, :, : len(COLUMNS)])
        fit = _Loaded(cell, FitResult(estimates, paths=Paths(starts)), summary)
        key = self._cells[row]
        fit.read = lambda name: self._bundles.rows(name, [key]).get(key)
        return fit

    def _models(self) -> list[SeriesFit | None]:
        return [each and self._load(row, *each) for row, each in enumerate(self._stored())]

    def _taken(self, rows: Sequence[int], account: dict[str, list[str]]) -> Self:
        return type(self)(self._bundles, self.catalog.take(rows), self.rolls, account)
