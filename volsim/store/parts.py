"""The files of per-replicate rows.

A part holds *pieces*, each a run of replicates of one cell, laid out parameter by parameter. Its
footer lists them, so the parts alone say what is done. It never changes, but a smaller
one may take its place.
"""

import itertools
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from volsim.cells.rows import Labels, Rows
from volsim.core.estimates import OK
from volsim.inference import COLUMNS, with_truths
from volsim.numerics import Integers
from volsim.store.backends.folder import Folder, Staged, new_stem
from volsim.store.checksums import Checked, Damaged, SealedWriter, naming

BYTES_PER_ROW = 32  # typical: an estimate, its error and an interval

SUBFOLDER = "estimates"
_FOOTER = b"volsim.pieces"
_GROUP = 1 << 16  # rows in a row group
_BATCH = 4 * _GROUP  # rows encoded at once: larger temporaries would be fresh pages every time
_WORDS = ["parameter", "status", "warning"]

SCHEMA = pa.schema(
    [
        pa.field("cell", pa.int64(), nullable=False),
        pa.field("replicate", pa.int64(), nullable=False),
        pa.field("parameter", pa.string(), nullable=False),
        *((column, pa.float64()) for column in COLUMNS),
        pa.field("status", pa.string(), nullable=False),
        ("warning", pa.string()),
    ]
)
_CODED = pa.schema(
    column.with_type(pa.dictionary(pa.int32(), pa.string())) if column.name in _WORDS else column
    for column in SCHEMA
)
TRUTH = pa.field("truth", pa.float64())
"""A last column, in the parts where some true value differs by replicate."""


class Part(NamedTuple):
    name: str
    pieces: Integers  # rows of (cell, start, stop, parameters), in the file's order

    @property
    def sizes(self) -> Integers:
        """The number of rows in each piece."""
        _, start, stop, parameters = self.pieces.T
        return (stop - start) * parameters

    def only(self, kept: Any) -> "Part":
        """The part with the pieces for which `kept` is true."""
        return Part(self.name, self.pieces[np.asarray(kept, bool)])


@dataclass(frozen=True)
class Encoded:
    """A part that is ready to be written."""

    content: NDArray[np.uint8]
    pieces: Integers
    files: Mapping[str, bytes] = field(default_factory=dict)  # to be written before the part

    @property
    def size(self) -> int:
        return len(self.content) + sum(map(len, self.files.values()))


class StagedPart(NamedTuple):
    """A part that is in the store with the files that it needs, and waits to be committed."""

    files: list[Staged]  # the part is the last
    pieces: Integers
    size: int


def _coded(codes: NDArray[np.int32], words: Sequence[str], null: Any = None) -> Any:
    indices = pa.array(codes, mask=null)
    return pa.DictionaryArray.from_arrays(indices, pa.array(words, pa.string()), safe=False)


def _schema(has_truths: bool) -> Any:
    return _CODED.append(TRUTH) if has_truths else _CODED


def _table(pieces: Sequence[Rows], has_truths: bool) -> Any:
    names = {name: None for rows in pieces for name in rows.parameters}
    code = {name: i for i, name in enumerate(names)}
    # A segment is one parameter of one piece.
    per_piece = [len(rows.parameters) for rows in pieces]
    lengths = np.repeat([rows.replicates for rows in pieces], per_piece)
    within = np.arange(lengths.sum()) - np.repeat(np.cumsum(lengths) - lengths, lengths)

    def spread(values: Any) -> NDArray[Any]:
        return np.repeat(values, [rows.size for rows in pieces])

    def labels(parts: list[Labels]) -> Labels:
        joined = Labels.join(parts)
        if not joined.codes.any():
            return Labels.usual(len(within))
        firsts = np.cumsum([0, *(rows.replicates for rows in pieces[:-1])])
        return Labels(joined.codes[spread(firsts) + within], joined.words)

    parameter = np.array([code[name] for rows in pieces for name in rows.parameters], np.int32)
    each = (with_truths(rows.values) if has_truths else rows.values for rows in pieces)
    values = np.concatenate([own.reshape(len(own), -1) for own in each], axis=1)
    numbers = [pa.array(column, mask=np.isnan(column)) for column in values]
    status = labels([rows.status for rows in pieces])
    warning = labels([rows.warning for rows in pieces])
    columns = [
        spread([rows.cell for rows in pieces]),
        spread([rows.start for rows in pieces]) + within,
        _coded(np.repeat(parameter, lengths), list(names)),
        *numbers[: len(COLUMNS)],
        _coded(status.codes, [OK, *status.words]),
        _coded(warning.codes, ["", *warning.words], null=warning.codes == 0),
        *numbers[len(COLUMNS) :],
    ]
    return pa.table(columns, schema=_schema(has_truths))


def _batches(pieces: Sequence[Rows]) -> Iterator[list[Rows]]:
    batch: list[Rows] = []
    size = 0
    for rows in pieces:
        if batch and size + rows.size > _BATCH:
            yield batch
            batch, size = [], 0
        batch.append(rows)
        size += rows.size
    yield batch


def _encoded(tables: Iterable[Any], listed: list[list[int]], has_truths: bool) -> Encoded:
    options = {
        "compression": "none",  # estimates are noise to a compressor
        "use_dictionary": ["cell", *_WORDS],  # which makes the join to a cell's labels quick
        "column_encoding": {"replicate": "DELTA_BINARY_PACKED"},
        "write_statistics": ["cell"],
        "store_schema": False,  # readers then see plain text columns
    }
    writer = SealedWriter(_schema(has_truths), **options)
    for table in tables:
        writer.write(table, _GROUP)
    return Encoded(writer.finish({_FOOTER: json.dumps(listed)}), np.array(listed, np.int64))


def encode(pieces: Sequence[Rows]) -> Encoded:
    listed = [[r.cell, r.start, r.start + r.replicates, len(r.parameters)] for r in pieces]
    has_truths = any(len(rows.values) > len(COLUMNS) for rows in pieces)
    return _encoded((_table(x, has_truths) for x in _batches(pieces)), listed, has_truths)


def cut_down(folder: Folder, part: Part) -> Part:
    """Replace a part by one with only `part.pieces`. A kill in between leaves both, not neither."""
    with opened(folder, part.name) as file:
        table = file.table(sorted({*range(len(file.edges) - 1)} - file.damaged_groups()))
    cells, replicates = (table[name].to_numpy() for name in ("cell", "replicate"))
    order = np.argsort(cells, kind="stable")
    ordered, rows = cells[order], []
    for cell, start, stop, _ in part.pieces.tolist():
        own = order[ordered.searchsorted(cell) : ordered.searchsorted(cell, "right")]
        rows.append(own[(start <= replicates[own]) & (replicates[own] < stop)])
    has_truths = TRUTH.name in table.column_names
    kept = table.take(np.concatenate(rows)).cast(_schema(has_truths))
    if len(kept) != part.sizes.sum():
        raise Damaged(folder, part.name)
    smaller, _ = write_part(folder, _encoded([kept], part.pieces.tolist(), has_truths))
    folder.delete(part.name)
    return smaller


def stage_part(folder: Folder, encoded: Encoded) -> StagedPart:
    name = f"{SUBFOLDER}/{new_stem()}.parquet"
    files: dict[str, Any] = {**encoded.files, name: encoded.content.data}
    return StagedPart([folder.stage(*each) for each in files.items()], encoded.pieces, encoded.size)


def write_part(folder: Folder, content: Encoded | StagedPart) -> tuple[Part, int]:
    """Commit a part after the files that it needs. Returns the part and the bytes written."""
    staged = stage_part(folder, content) if isinstance(content, Encoded) else content
    folder.commit(staged.files)
    # A copy, since a view would keep the whole of a worker's result alive in Ray's memory.
    return Part(staged.files[-1].name, staged.pieces.copy()), staged.size


def opened(folder: Folder, name: str) -> Checked:
    return Checked(folder, name, _WORDS)


def _listed(folder: Folder, name: str, file: Checked) -> Part:
    with naming(folder, name):
        part = Part(name, np.array(file.listed(_FOOTER), np.int64).reshape(-1, 4))
        is_known = file.metadata.schema.names in (SCHEMA.names, [*SCHEMA.names, TRUTH.name])
        if part.sizes.sum() != file.metadata.num_rows or not is_known:
            raise ValueError
    return part


def read_footer(folder: Folder, name: str) -> Part:
    with opened(folder, name) as file:
        return _listed(folder, name, file)


def examine(folder: Folder, name: str) -> tuple[Part, Part]:
    """Read a whole part. Returns it as its footer lists it, and with only its undamaged pieces."""
    with opened(folder, name) as file:
        part, lost = _listed(folder, name, file), file.damaged_groups()
        spans = itertools.pairwise([0, *np.cumsum(part.sizes).tolist()])
        return part, part.only([lost.isdisjoint(file.groups_with(*each)) for each in spans])
