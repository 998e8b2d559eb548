"""The setting `margins`, which gives each series a model of its own."""

import functools
import json
from collections.abc import Mapping
from typing import Annotated, Any, NamedTuple

from pydantic import Field, PlainSerializer, PlainValidator

from volsim.core.distributions.base import Distribution, Shapes
from volsim.core.settings import Real, Settings, build
from volsim.errors import InputError, brief
from volsim.models.garch.estimators import GarchMle


class _Record(Settings):
    """What a margin has besides the settings of garch.mle."""

    series: str | None = None
    estimates: dict[str, Annotated[list[Real], Field(min_length=1, max_length=2)]] = Field(
        default={}
    )
    fitted_to: dict[str, Any] = Field(default={})


class Margin(NamedTuple):
    method: GarchMle
    series: str | None = None  # its name, unless the margins are in the order of the series
    estimates: Mapping[str, list[float]] = {}
    """Each estimate with any standard error. Without them the margin is estimated."""
    fitted_to: Mapping[str, Any] = {}  # see `fitting.margins`

    def errors(self, point: Mapping[str, float], place: int) -> tuple[Distribution, Shapes]:
        """Its distribution at the joint estimates, in which it is the series with that index."""
        dist = self.method.dynamics().dist
        return dist, {name: point[f"{name}_{place + 1}"] for name in dist.names}

    def as_table(self) -> dict[str, Any]:
        own = {key: x for key, x in self._asdict().items() if key != "method" and x}
        return own | self.method.identity()


@functools.lru_cache(maxsize=256)
def _method(settings: str) -> GarchMle:
    return build(GarchMle, json.loads(settings), "")


def _margin(table: dict[str, Any], place: int) -> Margin:
    who = f"of {brief(table['series'])}" if "series" in table else f"number {place}"
    own = {key: x for key, x in table.items() if key not in _Record.model_fields}
    try:
        record = build(_Record, {key: x for key, x in table.items() if key not in own}, "")
        method = _method(json.dumps(own, sort_keys=True))
    except InputError as error:
        raise ValueError(f"{who}: {error}") from None
    for key in own.keys() & {*method.fit_only, "hold_back"}:
        raise ValueError(f"{who}: {key} has no effect on a margin")
    if method.explains_a_regressor:
        raise ValueError(f"{who} is realized GARCH, which cannot be a series' own margin")
    return Margin(method, record.series, record.estimates, record.fitted_to)


def _margins(written: Any) -> tuple[Margin, ...] | None:
    if written is None:
        return None
    tables = list(written.values()) if isinstance(written, dict) else written
    if not (isinstance(tables, list) and tables and all(isinstance(x, dict) for x in tables)):
        kinds = "a fit, its folder, or a table of settings for each series"
        raise ValueError(f"must be {kinds}, not {brief(written)}")
    if isinstance(written, dict):
        tables = [each | {"series": str(name)} for name, each in written.items()]
    return tuple(_margin(each, place) for place, each in enumerate(tables, 1))


OwnMargins = Annotated[
    Any,
    PlainValidator(_margins),
    PlainSerializer(lambda margins: margins and [each.as_table() for each in margins]),
]
