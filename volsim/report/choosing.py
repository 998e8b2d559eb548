"""One of the report's figures, by its kind."""

from collections.abc import Iterator

from volsim.errors import InputError, brief, suggest
from volsim.report import calibration, fit, study
from volsim.report.figures.plots import Plot
from volsim.results.selection import Selection
from volsim.store.snapshot import ResultSet

_USUAL_IN_A_STUDY = ("rmse", "rejection", "distribution")


def check_against(snapshot: ResultSet, against: str | None) -> None:
    if against is not None and snapshot.kind != "study":
        raise InputError(f"against is for a study, and this is a {snapshot.kind}")


def _figures(chosen: Selection, kind: str | None, against: str | None) -> Iterator[Plot]:
    if chosen.snapshot.kind == "study":
        yield from study.figures(chosen, against)
    elif chosen.snapshot.kind == "fit":
        yield from fit.figures(chosen, kind)
    else:
        chosen.demand_one()
        blocks = (block for each in calibration.sections(chosen) for block in each.blocks)
        yield from (block for block in blocks if isinstance(block, Plot))


def plot_of(chosen: Selection, kind: str | None, against: str | None) -> Plot:
    """The first figure of that kind. By default it is the one that says most about such results."""
    check_against(chosen.snapshot, against)
    is_study, found = chosen.snapshot.kind == "study", dict[str, Plot]()
    wanted = [kind] if kind is not None else _USUAL_IN_A_STUDY if is_study else []
    for plot in _figures(chosen, kind, against):
        if not wanted or plot.kind == wanted[0]:
            return plot
        found.setdefault(plot.kind, plot)
    for each in (each for each in wanted if each in found):
        return found[each]
    if kind is None or not found:
        raise InputError("these results have nothing to draw. Their .summary has the numbers")
    raise InputError(f"there is no figure {brief(kind)} here. {suggest(str(kind), found)}")
