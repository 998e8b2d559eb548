from volsim.data.files.objects import table_of
from volsim.data.files.sources import read_table
from volsim.data.series.frame import interpret
from volsim.data.series.preparing import prepare
from volsim.data.table import Data


def read(folder, content, **settings):
    """The account of a file with that content, and its series."""
    path, data = folder / "data", Data(**settings)
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return prepare(interpret(read_table(path, data), data), data)


def prepared(given, **settings):
    data = Data(**settings)
    return prepare(interpret(table_of(given, data), data), data)
