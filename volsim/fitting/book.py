"""A book has one fit for each series: the best of some candidates. Any fit can be made again."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from volsim.cells.catalog import sweeps_of
from volsim.cells.cell import Candidate, Entry
from volsim.core.estimates import OK
from volsim.errors import InputError, brief, worded
from volsim.fitting.cell import FitCell
from volsim.fitting.comparison import by_data, comparable
from volsim.fitting.fit import SeriesFit
from volsim.fitting.fits import ComputedFits, Fits, title
from volsim.fitting.margins import as_margin
from volsim.fitting.plan import Plan, warnings_of
from volsim.fitting.updating import unchanged
from volsim.inference.criteria import CRITERIA


def _by_series(fits: Fits) -> dict[str, list[int]]:
    found = dict[str, list[int]]()
    for row, labels in enumerate(fits.labels):
        found.setdefault(labels["series"], []).append(row)
    return found


def winners(fits: Fits, criterion: str) -> list[int]:
    """The row of each series' lowest criterion, or its first if it has no estimates at all."""
    if criterion not in CRITERIA[1:]:
        raise InputError(f'criterion must be "aic" or "bic", not {brief(criterion)}')
    groups, found = comparable(fits, sound := by_data(fits)), dict[str, int]()
    how = f"Choose among the fits first, with {worded('--where', '.select()')}"
    for row in sorted({x for rows in sound for x in rows} - {x.row for own in groups for x in own}):
        raise InputError(f"{title(fits.labels[row])} has no {criterion}. {how}")
    for rivals in groups:
        if (name := rivals[0].labels["series"]) in found:
            raise InputError(f"the fits of {name} are not all of the same data. {how}")
        latest = max(each.held_back for each in rivals)
        on_one_sample = (each for each in rivals if each.held_back == latest)
        found[name] = min(on_one_sample, key=lambda each: each.point[criterion]).row
    return [found.get(name, rows[0]) for name, rows in _by_series(fits).items()]


def account_of(fits: Fits, rows: Sequence[int]) -> dict[str, list[str]]:
    """The account of the data, without the warnings that only the other fits of a series gave."""
    chosen, rivals, unwanted = fits.only(rows), _by_series(fits), set[str]()
    for row, labels, series in zip(rows, chosen.labels, chosen.series(), strict=True):
        if series and any(x.startswith(labels["series"]) for x in fits.account["warnings"]):
            methods = {i: x for i in rivals[labels["series"]] if (x := fits.methods[i].estimator)}
            each = {
                i: {*warnings_of(Entry(FitCell(1, x, series), "", labels))}
                for i, x in methods.items()
            }
            unwanted |= set().union(*each.values()) - each.get(row, set())
    return fits.account | {"warnings": [x for x in fits.account["warnings"] if x not in unwanted]}


def candidates_of(fits: Fits, data_keys: Sequence[str]) -> list[tuple[Candidate, dict[str, Any]]]:
    """The distinct methods of the fits, each with its identity. `data_keys` are swept in [data]."""
    found = {}
    each = zip(fits.labels, sweeps_of(fits.catalog), fits.methods, fits.identities, strict=True)
    for labels, swept, method, identity in each:
        own = {key: x for key, x in swept.items() if key not in ("series", *data_keys)}
        if method.estimator is None:
            raise InputError(f"{method.name} is a function that was not stored. Run its job again")
        candidate = Candidate(
            method.estimator.afresh(), labels["estimator"], own, labels["estimator"]
        )
        key = json.dumps([candidate.label, own])
        if key not in found or method.parameters:  # a refused series may have another's method
            found[key] = candidate, identity["estimator"]
    return list(found.values())


def _with_absent(plan: Plan, entries: Sequence[Entry], fits: Fits) -> Plan:
    """A plan of those entries, and of the earlier fits of any series that the data now lack."""
    present = {entry.swept["series"] for entry in plan.entries}
    rows = [i for i, x in enumerate(fits.labels) if x["series"] not in present]
    account, kept = replace(plan, entries=entries).account, []
    absent = fits.only(rows) if rows else None
    for model, labels, swept in (
        zip(absent.models(), absent.labels, sweeps_of(absent.catalog), strict=True)
        if absent
        else ()
    ):
        if isinstance(model, SeriesFit) and not model.cell.estimator.joint:
            kept.append(
                Entry(unchanged(model, name := labels["series"]), labels["estimator"], swept)
            )
            account["warnings"].append(f"{name}: the data lack it, so it keeps its earlier fit")
    return Plan(
        [*entries, *kept], notes={key: list(dict.fromkeys(x)) for key, x in account.items()}
    )


def refitted(plan: Plan, fits: Fits) -> Plan:
    """Every method on every series, from a plan of them."""
    return _with_absent(plan, plan.entries, fits)


def refitted_book(plan: Plan, book: Fits, criterion: str) -> ComputedFits:
    """From a plan of every candidate on every series.

    Each series keeps its model. One that is new, or whose model has no estimates, chooses again.
    """

    def choice(label: str, swept: Mapping[str, Any]) -> str:
        return json.dumps([label, swept], sort_keys=True)

    each = zip(book.labels, sweeps_of(book.catalog), book.summaries, strict=True)
    chosen = {choice(x["estimator"], swept) for x, swept, own in each if own.status == OK}
    kept = ComputedFits.of(Plan([x for x in plan.entries if choice(*x[1:]) in chosen]), {})
    pairs = zip(kept.plan.entries, kept.each, strict=True)
    found = {x.swept["series"]: (x, fit) for x, fit in pairs if fit and fit.summary.status == OK}
    if others := [x for x in plan.entries if x.swept["series"] not in found]:
        rivals = ComputedFits.of(Plan(others, notes=plan.account), {})
        rows = winners(rivals, criterion)
        found |= {others[i].swept["series"]: (others[i], rivals.each[i]) for i in rows}
    in_order = [found[name] for name in dict.fromkeys(x.swept["series"] for x in plan.entries)]
    whole = _with_absent(plan, [entry for entry, _ in in_order], book)
    absent = ComputedFits.of(Plan(whole.entries[len(in_order) :]), {})
    return ComputedFits(whole, [*(fit for _, fit in in_order), *absent.each], {})


def margins_of(fits: Fits) -> dict[str, Any]:
    """The settings of dcc.mle that take these fits as its margins."""
    for name, rows in _by_series(fits).items():
        if rows[1:]:
            how = worded("volsim best", ".best()")
            raise InputError(
                f"it has {len(rows)} fits of {name}. Keep one for each series, by {how}"
            )
    tables, shocks = [], set()
    for model, labels, method in zip(fits.models(), fits.labels, fits.methods, strict=True):
        if method.name != "garch.mle":
            raise InputError(f"{labels['series']} is a fit by {method.name}, and not by garch.mle")
        if isinstance(model, SeriesFit):
            cell = model.cell
            tables.append(as_margin(labels["series"], cell.series, cell.estimator, model.summary))
            shocks.add(cell.estimator.setting("shocks"))
    return {"margins": tables} | ({"shocks": shocks.pop()} if len(shocks) == 1 else {})
