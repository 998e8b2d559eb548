"""All that reads folders in formats 1 and 2: their files, and what their cells are today.

Their cells keep their ids, which do not depend on the revision. Their revisions did depend on the
settings, so today's whole numbers are found from the release that last ran the folder.

In format 1 each cell of a fit had files of its own, named by its id. Its files of chains lack the
starts, so they have other names than today's, and are run again.
"""

import contextlib
import json
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from volsim.cells import catalog
from volsim.cells.cell import id_of, kind_of
from volsim.fitting.summary import OWN_WARNING
from volsim.inference.measures import COUNTS, TAILS
from volsim.models.registry import METHODS
from volsim.numerics.streams import canonical
from volsim.store import parts
from volsim.store.backends.folder import Folder
from volsim.store.checksums import Checked, Damaged
from volsim.store.manifest import FORMAT_VERSION

FLAG = "has_earlier_files"
"""The key in the manifest of a folder that has been continued, and still has such files."""

_SHARED = re.compile(r"\w+/part-[0-9a-f]{16}\.(parquet|json)")
_OF_A_CELL = re.compile(r"\w+/([0-9a-f]{16})(\.parquet|\.json|-\d+\.npz)")  # in format 1
_WITH_A_BURN_IN = {"garch", "swarch", "ms_garch", "dcc"}
_FIRST = {"harvey.bayes"}
_SECOND = {*_FIRST, *_WITH_A_BURN_IN, "arima", "random_walk", "var", "vecm", "iv"} | {
    *("garch.mle", "garch.bayes", "swarch.mle", "ms_garch.mle", "ms_garch.bayes"),
    *("dcc.mle", "arima.mle", "sv.gmm", "ols", "[rolling]"),
}
"""What had revision 2 in each of the two releases. Everything else had revision 1."""

_DEFAULTS: dict[str, dict[str, Any]] = {
    **{name: {"presample": "sample"} for name in ("garch.mle", "dcc.mle")},
    "ar1_errors.bayes": {"proposal": "uniform"},
    **{name: {"lags": 0} for name in ("adf", "engle_granger", "johansen")},
    "granger": {"lags": 1},
}
"""The defaults that have changed since, as they were. An identity leaves a default out."""
EARLIER_DATA_DEFAULTS = {"aggregate": "mean", "gaps": "skip"}


def is_earlier(manifest: Mapping[str, Any] | None) -> bool:
    return manifest is not None and manifest["format_version"] < FORMAT_VERSION


def written_by_volsim(
    folder: Folder, names: Sequence[str], manifest: Mapping[str, Any] | None, cells: Collection[int]
) -> list[str]:
    """Those of the names that an earlier release wrote. A name alone does not show that."""
    shared, cells = list(filter(_SHARED.fullmatch, names)), set(cells)
    is_known = is_earlier(manifest) or FLAG in (manifest or ())
    for name in shared if not (is_known and cells) else ():
        with contextlib.suppress(Damaged):
            if name.startswith(f"{parts.SUBFOLDER}/"):
                cells.update(parts.read_footer(folder, name).pieces[:, 0].tolist())
                is_known = True
    of_cells = filter(None, map(_OF_A_CELL.fullmatch, names))
    return shared + [x[0] for x in of_cells if int(x[1], 16) in cells] if is_known else []


def _revision(identity: Mapping[str, Any], second: Collection[str]) -> str:
    names = [identity["simulate"]["model"]] if "simulate" in identity else []
    names.append(identity["estimator"]["method"])
    if "rolling" in identity and "[rolling]" in second:  # the first release had no such number
        names.append("[rolling]")
    return ".".join(["1", *("2" if str(name) in second else "1" for name in names)])


def _is_of_the_second(folder: Folder, manifest: Mapping[str, Any], rows: Sequence[Any]) -> bool:
    """Whether the second release ran the folder last. For a study it too wrote format 1."""
    if manifest.get("format_version") == 2 or "errands" in manifest.get("timings", ()):
        return True
    with contextlib.suppress(Damaged), Checked(folder, "summary.parquet") as summary:
        if {"coverage_count", "parameter_warning"} & {*summary.metadata.schema.names}:
            return True
    return any(
        x["revision"] not in ("", _revision(json.loads(x["identity"]), _FIRST)) for x in rows
    )


def _with_todays_defaults(estimator: Mapping[str, Any]) -> dict[str, Any]:
    own = dict(estimator)
    for name, then in () if "criterion" in own else _DEFAULTS.get(str(own["method"]), {}).items():
        now = METHODS[own["method"]].model_fields[name].default
        if own.setdefault(name, then) == now:
            del own[name]
    return own


def translated(
    folder: Folder, cells: Any, manifest: Mapping[str, Any] | None, are_unused: bool = False
) -> Any:
    """An earlier catalog with today's identities and revisions.

    No run has vouched for the unused cells, so they count as the first release's.
    """
    manifest, rows = manifest if manifest and is_earlier(manifest) else {}, cells.to_pylist()
    is_second = not are_unused and _is_of_the_second(folder, manifest, rows)
    given, revisions, identities = manifest.get("job", {}).get("simulate", {}), [], []
    for row in rows:
        identity, second = json.loads(row["identity"]), _SECOND if is_second else _FIRST
        if str((process := identity.get("simulate", {})).get("model")) in _WITH_A_BURN_IN:
            # These two were written otherwise, and so had other random streams.
            if isinstance(process.get("burn_in"), dict):
                second = second - _WITH_A_BURN_IN
                del process["burn_in"]
            elif "burn_in" not in process and row.get("sweep.burn_in", given.get("burn_in")):
                second, process["burn_in"] = second - _WITH_A_BURN_IN, 500
        identity["estimator"] = _with_todays_defaults(identity["estimator"])
        revisions.append(_revision(identity, second))
        identities.append(canonical(identity))
    cells = catalog.with_column(cells, "revision", revisions)
    return catalog.with_column(cells, "identity", identities)


def in_place_of_a_lost_catalog(folder: Folder, wanted: Any, manifest: Mapping[str, Any]) -> Any:
    """The cells that a job wants, with the ids and revisions that an earlier release gave them."""
    process = manifest["job"].get("simulate", {})
    if str(process.get("model")) in _WITH_A_BURN_IN and "burn_in" in json.dumps(process):
        return catalog.empty()  # a cell with a burn-in of 500 had the id of one with the default
    cells = catalog.with_column(wanted, "cell", list(map(id_of, wanted["identity"].to_pylist())))
    return translated(folder, catalog.with_column(cells, "revision", [""] * len(cells)), manifest)


def lacking_columns(schema: Any, job: dict[str, Any]) -> list[str]:
    """The columns that a stored summary lacks because an earlier release wrote it."""
    measures = (name + end for name in ("median_bias", *TAILS) for end in ("", "_mcse"))
    added = {"study": (*measures, *COUNTS), "fit": (OWN_WARNING,) * ("rolling" not in job)}
    return [name for name in added.get(kind_of(job), ()) if name not in schema.names]


def as_bundle(stem: str, report: Mapping[str, Any]) -> dict[str, Any]:
    """The report of one cell in format 1, as the cells of a bundle."""
    tables = [str(file).partition("/")[0] for file in report["files"]]
    return {stem: {"tables": tables, "summary": report["summary"]}}


def is_bare_archive(content: bytes) -> bool:
    """Whether a file of chains ends as a zip archive does. In format 2 no checksum follows it."""
    return content[-22:].startswith(b"PK\5\6")


def lost_files(manifest: Mapping[str, Any], count: int, cells: Any, fitted: Any) -> list[str]:
    """Words for what a finished run has lost. Its manifest only counts the parts, of which there
    are now `count`. A fit has reports of the cells `fitted`, and for a study that is None."""
    lost = [f"a file in {parts.SUBFOLDER}/"] if count < manifest["parts"] else []
    wanted = {row["cell"] for row in cells.to_pylist() if row["parameters"]}
    if fitted is not None and wanted - fitted:
        lost.append("a file in reports/ or in the folder of a table")
    return lost


def places_of_files(manifest: Mapping[str, Any]) -> dict[str, dict[str, str]]:
    """Where a job's files are. Earlier formats have no copy of them, but only each one's path."""
    each = manifest.get("files", {}).items()
    return {name: own if isinstance(own, dict) else {"original": own} for name, own in each}


def changed_defaults(manifest: Mapping[str, Any] | None) -> frozenset[str]:
    """The settings whose defaults have changed since the folder was last run."""
    return frozenset(x for own in _DEFAULTS.values() for x in own if is_earlier(manifest))
