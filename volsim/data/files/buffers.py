"""Hand bytes to Arrow without letting its threads hold Python's memory."""

from typing import Any


def arrow_reader(content: bytes) -> Any:
    """An Arrow reader of a copy of the bytes, which Arrow owns.

    Arrow's threads can outlive a read. One that lets go of Python's bytes while the interpreter is
    exiting aborts the process.
    """
    import pyarrow as pa

    copy = pa.BufferOutputStream()
    copy.write(content)
    return pa.BufferReader(copy.getvalue())
