"""Arguments that several commands take."""

from typing import Annotated, Any, Literal

import typer

Text = str | None
Texts = list[str] | None
SheetFormat = Literal["table", "markdown", "latex", "csv"]

_WHERE = "Only this value of a swept setting, estimator, series or parameter. Can be repeated."


def option(metavar: str, text: str, *name: str) -> Any:
    return typer.Option(*name, metavar=metavar, help=text)


def flag(name: str, text: str) -> Any:
    return typer.Option(name, help=text)


def positional(metavar: str, text: str) -> Any:
    return typer.Argument(metavar=metavar, help=text)


Job = Annotated[str, positional("JOB", "A job file, or the name of a bundled job.")]
Folder = Annotated[str, positional("DIR", "A results folder or s3:// URI.")]
Assignments = Annotated[
    Texts, option("KEY=VALUE", "Change the job: a dotted key, a TOML value.", "--set")
]
Overwrite = Annotated[bool, flag("--overwrite", "Discard the stored results and start again.")]
Refresh = Annotated[
    bool, flag("--refresh", "Run beside results with other data or settings, and keep them.")
]
Out = Annotated[Text, option("DIR", "A folder or s3:// URI. Default: one in results/.")]
Workers = Annotated[
    int | None,
    option("N", "Ray actors, or 0 for no Ray. Default: one per core, if the job is long enough."),
]
Address = Annotated[Text, option("RAY", "Join this node's Ray cluster: auto, or HOST:PORT.")]
Replace = Annotated[bool, flag("--overwrite", "Replace the file even if volsim did not write it.")]
Conditions = Annotated[Texts, option("KEY=VALUE", _WHERE, "--where")]
Form = Annotated[SheetFormat, typer.Option("--format", help="How to print the table.")]
