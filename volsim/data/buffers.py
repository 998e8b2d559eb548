from typing import Any


def arrow_reader(content: bytes) -> Any:
    """Of a copy that Arrow owns.

    Arrow's threads can outlive a read. One that lets go of Python's bytes while the interpreter is
    exiting aborts the process.
    """
    import pyarrow as pa

    copy = pa.BufferOutputStream()
    copy.write(content)
    return pa.BufferReader(copy.getvalue())
