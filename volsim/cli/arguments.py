"""Arguments that several commands take."""

from typing import Annotated

import typer

JobArgument = Annotated[
    str, typer.Argument(metavar="JOB", help="A job file, or the name of a bundled job.")
]
FolderArgument = Annotated[
    str, typer.Argument(metavar="DIR", help="A results folder or s3:// URI.")
]
Assignments = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change the job: a dotted key, a TOML value."),
]
Overwrite = Annotated[
    bool, typer.Option("--overwrite", help="Discard the stored results and start again.")
]
Refresh = Annotated[
    bool,
    typer.Option(
        "--refresh", help="Run beside results with other data or settings, and keep them."
    ),
]
Out = Annotated[
    str | None, typer.Option(metavar="DIR", help="A folder or s3:// URI. Default: one in results/.")
]
Workers = Annotated[
    int | None,
    typer.Option(
        metavar="N",
        help="Ray actors, or 0 for no Ray. Default: one per core, if the job is long enough.",
    ),
]
Address = Annotated[
    str | None,
    typer.Option(metavar="RAY", help="Join this node's Ray cluster: auto, or HOST:PORT."),
]
Replace = Annotated[
    bool, typer.Option("--overwrite", help="Replace the file even if volsim did not write it.")
]
