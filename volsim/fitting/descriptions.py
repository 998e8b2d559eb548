"""Which models were fitted: their names and equations."""

import json
from collections.abc import Iterable
from typing import Any, NamedTuple

from volsim.core.description import Description
from volsim.spec.base import Entry
from volsim.store.models import method_of


class Described(NamedTuple):
    label: str
    method: str
    model: Description


def _distinct(found: Iterable[Described]) -> list[Described]:
    return list({repr(each): each for each in found}.values())


def of_row(row: dict[str, Any]) -> Described:
    """From a row of the catalog. A user's method, or gmm, is known only by its name."""
    found = method_of(json.loads(row["identity"]), row["parameters"])
    model = found[0].description(found[1]) if found else Description(row["method"])
    return Described(row["estimator"], row["method"], model)


def of_catalog(catalog: Any) -> list[Described]:
    """The distinct models of the fits that have estimates, or would have."""
    rows = catalog.select(["estimator", "method", "identity", "parameters"]).to_pylist()
    kinds = {
        (x["estimator"], repr(json.loads(x["identity"])["estimator"]), *x["parameters"]): x
        for x in rows
        if x["parameters"]
    }
    return _distinct(map(of_row, kinds.values()))


def of_entries(entries: Iterable[Entry]) -> list[Described]:
    kinds = {(label, x.facts.key, x.layout.columns): x for x, label, _ in entries if x.parameters}
    return _distinct(
        Described(label, x.estimator.short_name(), x.estimator.description(x.layout))
        for (label, *_), x in kinds.items()
    )
