"""The table `models`, from which a fit goes on. It has one row for each cell:

description   JSON: the names and shape of the starts, the [data] settings, and the columns read
starts        the parameters and the last state, as little-endian doubles
keys, values  those columns as they were read, one after another: 64-bit dates or rows, and doubles
"""

import functools
import itertools
import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from volsim.core.base import Estimator
from volsim.core.batch import Layout
from volsim.core.fit_result import Earlier
from volsim.core.fitted_state import FittedState, as_starts, names_of
from volsim.core.regression.process import MAX_REGRESSORS
from volsim.data.notation.numbered_dates import UNIT
from volsim.data.series.observations import Observed, Origin
from volsim.data.series.preparing import Series
from volsim.data.settings import Data
from volsim.errors import InputError, argument
from volsim.fitting.cell import FitCell, as_seen_by
from volsim.fitting.columns import MODELS, Piece
from volsim.fitting.extending import made_from
from volsim.fitting.summary import Report
from volsim.inference.criteria import CRITERIA
from volsim.models.registry import METHODS
from volsim.spec.checking import build
from volsim.spec.facts import Facts
from volsim.store.earlier import EARLIER_DATA_DEFAULTS


def as_piece(series: Series, starts: FittedState) -> Piece:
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
    return Piece(
        MODELS,
        1,
        {
            "description": json.dumps(description).encode(),
            "starts": starts.tobytes(),
            "keys": b"".join(each.keys.tobytes() for each in columns),
            "values": b"".join(each.values.tobytes() for each in columns),
        },
    )


@functools.lru_cache(maxsize=64)
def _data(settings: str) -> Data:
    return Data.model_construct(**EARLIER_DATA_DEFAULTS | json.loads(settings))


def _series_and_starts(row: dict[str, bytes]) -> tuple[Series, FittedState]:
    about = json.loads(row["description"])
    keys = np.frombuffer(row["keys"], UNIT if about["has_dates"] else "<i8")
    values, (names, counts) = (
        np.frombuffer(row["values"], "<f8"),
        zip(*about["columns"], strict=True),
    )
    spans = itertools.starmap(slice, itertools.pairwise([0, *itertools.accumulate(counts)]))
    columns = tuple(
        Observed(name, keys[at], values[at]) for name, at in zip(names, spans, strict=True)
    )
    count = len(about["means"])
    origin = Origin(_data(json.dumps(about["data"])), columns[:count], columns[count:])
    starts = np.frombuffer(row["starts"], "<f8").reshape(about["runs"], -1, len(about["names"]))
    series, _ = made_from(origin, about["zone"], about["means"], about.get("carried_after"))
    return series, as_starts(about["names"], starts)


def stored_series(row: dict[str, bytes]) -> Series:
    return _series_and_starts(row)[0]


@functools.lru_cache(maxsize=256)
def _facts(identity: str) -> Facts | None:
    settings = json.loads(identity)
    try:
        return Facts(build(METHODS[settings.pop("method")], settings, ""))
    except (KeyError, InputError):
        return None


def facts_of(identity: dict[str, Any]) -> Facts | None:
    """The built-in estimator of a stored cell, or None if it involves a user's function."""
    method = identity["estimator"]["method"]
    is_built_in = isinstance(method, str) and method != "gmm"
    return _facts(json.dumps(identity["estimator"])) if is_built_in else None


def _but_criteria(names: Sequence[str]) -> tuple[str, ...]:
    return tuple(name for name in names if name not in CRITERIA)


@functools.lru_cache(maxsize=256)
def _layout(
    estimator: str, series: int, reported: tuple[str, ...]
) -> tuple[Estimator, Layout] | None:
    facts = facts_of({"estimator": json.loads(estimator)})
    for k in range(1, MAX_REGRESSORS + 1) if facts else ():
        assert facts
        layout = facts.estimator.view(Layout(10**6, k, series=series))
        if (names := _but_criteria(facts.estimator.parameters(layout))) == reported:
            return facts.estimator, layout
        if len(names) > len(reported):
            break
    return None


def method_of(identity: dict[str, Any], reported: Sequence[str]) -> tuple[Estimator, Layout] | None:
    """A stored cell's built-in method, and a layout for which it reports those quantities."""
    series = len(identity.get("columns", ()))
    return _layout(json.dumps(identity["estimator"]), series, _but_criteria(reported))


def model_parameters(identity: dict[str, Any], reported: Sequence[str]) -> list[str]:
    """Those of a stored cell's reported quantities that are parameters of its model."""
    if found := method_of(identity, reported):
        return found[0].model_parameters(found[1])
    return list(_but_criteria(reported))


class Model(NamedTuple):
    """One stored fit, ready to go on."""

    id: int  # under which its tables are stored
    cell: FitCell
    starts: FittedState  # (runs, starts)
    report: Report


def restored(row: dict[str, Any], stored: dict[str, bytes], report: Report) -> Model:
    """From a row of the catalog and its row of this table."""
    identity, (series, starts) = json.loads(row["identity"]), _series_and_starts(stored)
    facts = facts_of(identity)
    if not facts or (series := as_seen_by(series, facts.estimator)).identity != identity["data"]:
        again = f"Fit it again with {argument('overwrite', True)}"
        raise InputError(f"the stored model does not match its data. {again}")
    cell = FitCell(identity["seed"], facts, series)
    if row["revision"] != cell.revision and cell.estimator.refilters:
        # An earlier revision's last state may be wrong, but its estimates give the right one.
        earlier, streams = Earlier(report.point(), starts.ravel(), 0), cell.draws(range(1))
        with np.errstate(all="ignore"):
            paths = cell.estimator.update(cell.batch(), [earlier], streams)(0)
        starts = starts if paths.starts is None else paths.starts
    return Model(row["cell"], cell, starts, report)
