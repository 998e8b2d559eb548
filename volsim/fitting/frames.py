"""The summary of fits in memory as a DataFrame, put together from its blocks.

Going through an Arrow table gives the same DataFrame, but takes longer than a GARCH fit does.
"""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa


@functools.cache
def can_assemble() -> bool:
    """Whether pandas takes blocks and keeps text in Arrow arrays, as it does from version 3."""
    return hasattr(pd.api, "internals") and pd.Index([""]).dtype == "str"


@functools.lru_cache(maxsize=4)
def _headings(names: tuple[str, ...]) -> Any:
    return pd.Index(names)


@functools.lru_cache(maxsize=16)
def _text(cells: tuple[str | None, ...]) -> Any:
    """Most columns of text are the same from one fit to the next."""
    return pd.array(pa.array(cells, pa.large_string()), "str")


def assemble(columns: Mapping[str, Any]) -> Any:
    """A DataFrame of columns that are each a list of text or an array of doubles."""
    headings, values = _headings(tuple(columns)), list(columns.values())
    texts = [i for i, each in enumerate(values) if isinstance(each, list)]
    numbers = [i for i in range(len(values)) if i not in texts]
    blocks = [(np.array([values[i] for i in numbers]), np.array(numbers))]
    blocks += [(_text(tuple(values[i])).copy(), np.array([i])) for i in texts]
    rows = pd.RangeIndex.from_range(range(len(values[0])))
    return pd.api.internals.create_dataframe_from_blocks(blocks, rows, headings.view())
