"""The estimates of the model's own parameters, for each fit."""

import json
from collections.abc import Sequence
from typing import Any

import pandas as pd

from volsim.cells.catalog import labels
from volsim.errors import InputError
from volsim.fitting.fits import title
from volsim.store.models import model_parameters


def stored_names(catalog: Any) -> list[list[str]]:
    rows = zip(catalog["identity"].to_pylist(), catalog["parameters"].to_pylist(), strict=True)
    return [
        model_parameters(json.loads(identity), names) if names else [] for identity, names in rows
    ]


def as_pandas(catalog: Any, summary: Any, names: Sequence[Sequence[str]]) -> Any:
    """`names` has the model's parameters for each row of the catalog."""
    reported, estimates = (summary[name].to_pylist() for name in ("parameter", "estimate"))
    rows, first = [], 0
    for own, every in zip(names, catalog["parameters"].to_pylist(), strict=True):
        stop = first + (1 if reported[first] is None else len(every))
        point, first = dict(zip(reported[first:stop], estimates[first:stop], strict=True)), stop
        rows.append({name: point.get(name) for name in own})
    keys, table = (
        labels(catalog, "fit"),
        pd.DataFrame(rows, dtype=float).rename_axis(columns="parameter"),
    )
    if len(rows) == 1:
        if reported[0] is None:
            which, status = title(keys.to_pylist()[0]), summary["status"][0]
            raise InputError(f"{which} has no estimates ({status}). Its .notes say why")
        return table.iloc[0].rename(keys["series"][0].as_py())
    index = keys.to_pandas()
    varying = [name for name in index if index[name].nunique(dropna=False) > 1]
    return table.set_index([index[name] for name in varying])
