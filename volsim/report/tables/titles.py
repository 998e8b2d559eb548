"""What stands above a table or a report: the job, and for a fit its models and their equations."""

from collections.abc import Sequence
from typing import Any

from volsim.cells.cell import kind_of
from volsim.fitting.fits import Described
from volsim.report.tables.sheet import Sheet
from volsim.results.selection import Selection

_MOST_NAMED, _MOST_WRITTEN_OUT = 12, 4


def _named(each: Described) -> str:
    name = each.model.name
    return name if name == each.method else f"{name}, by {each.method}"


def heading(job: dict[str, Any], models: Sequence[Described] = ()) -> str:
    if (kind := kind_of(job)) == "fit":
        fit = f"{'rolling ' if 'rolling' in job else ''}fit"
        what = f"a {fit} of {_named(models[0])}" if models else f"a {fit}"
        what = f"{fit}s of {len(models):,} models" if models[1:] else what
        return f"{job['name']}: {what}, seed {job['seed']}"
    source = f"of {job['simulate']['model']}" if kind == "study" else "from the priors"
    source = "of a fitted model" if source == "of fit" else source
    count = f"{'up to ' if 'precision' in job else ''}{job['replicates']:,}"
    return f"{job['name']}: {count} replicates {source} in each cell, seed {job['seed']}"


def written_out(each: Described) -> list[str]:
    return [_named(each), *model_lines([each])]


def model_lines(models: Sequence[Described]) -> list[str]:
    """The equations of one model, or the labels and names of several, with those of a few."""
    if len(models) == 1:
        return [f"  {line}" for line in models[0].model.equations]
    lines = []
    for each in models[:_MOST_NAMED]:
        is_plain = each.label == each.method != each.model.name
        lines.append(f"{each.label}: {each.model.name if is_plain else _named(each)}")
        lines += [f"  {x}" for x in each.model.equations if len(models) <= _MOST_WRITTEN_OUT]
    return lines + [f"and {len(models) - _MOST_NAMED:,} more"] * (len(models) > _MOST_NAMED)


def models_of(chosen: Selection) -> list[Described]:
    return chosen.fits.descriptions() if chosen.snapshot.kind == "fit" else []


def titled(sheet: Sheet, job: dict[str, Any], models: Sequence[Described]) -> Sheet:
    return sheet._replace(title=heading(job, models), preface=model_lines(models))
