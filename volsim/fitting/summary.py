"""One series' summary under one estimator, and whether it can be trusted."""

import math
from collections.abc import Mapping

import numpy as np

from volsim.cells.rows import advice_on, first_failure
from volsim.core.base import Estimator
from volsim.core.batch import Layout
from volsim.core.estimates import OK
from volsim.core.fit_result import NUMBERS, FitResult, FitSummary
from volsim.core.mcmc import Mcmc, mean_of_chains
from volsim.fitting import convergence
from volsim.inference import COLUMNS
from volsim.inference.diagnostics import pooled
from volsim.inference.extremes import with_infinity, without_infinity
from volsim.numerics import Floats

OWN_WARNING = "parameter_warning"  # the column that puts a warning beside its parameter


def explained(reason: str, parameters: list[str], advice: Mapping[str, str]) -> str:
    """A warning's explanation, preceded by the parameters that it is about."""
    words = advice_on(reason, advice) or reason
    return f"for {' and '.join(parameters)}, {words}" if parameters else words


def _posterior(draws: Floats, unbounded: bool) -> dict[str, float]:
    finite = without_infinity(draws) if unbounded else draws
    lower, median, upper = np.quantile(finite, [0.025, 0.5, 0.975])
    row = {"lower": lower, "median": median, "upper": upper}
    row |= pooled(finite, "median" if unbounded else "mean")._asdict()
    if not unbounded:
        return row | {"estimate": draws.mean(), "se": draws.std(ddof=1)}
    ends = ("lower", "median", "upper", "hdi_lower", "hdi_upper", "mcse")
    row |= {name: float(with_infinity(np.array(row[name]))) for name in ends}
    return row | {"estimate": row["median"]}


def _of_chains(method: Mcmc, layout: Layout, names: list[str], found: FitResult) -> FitSummary:
    assert found.draws is not None
    chains = dict(zip(method.sampled(layout), found.draws.transpose(1, 0, 2), strict=True))
    rows = {name: _posterior(draws, name in method.unbounded) for name, draws in chains.items()}
    warning, note, about = convergence.judge(method, chains, rows, found.paths.moments)
    concerned = {about: warning} if about and warning else {}
    for reason, raised in found.estimates.warnings.items():
        if reason not in Mcmc.advice and raised.any():
            warning, note = (
                warning or reason,
                ". Also, ".join(filter(None, [note, method.advice[reason]])),
            )
    for name, value in method.constants_in(layout).items():
        rows[name] = dict.fromkeys(("estimate", "lower", "upper", "median"), value) | {"se": 0.0}
    for name, each in zip(names, found.estimates.table.swapaxes(0, 1), strict=True):
        rows.setdefault(name, dict(zip(COLUMNS, mean_of_chains(each), strict=False)))
    numbers = [[rows[name].get(column, math.nan) for column in NUMBERS] for name in names]
    return FitSummary(list(names), np.array(numbers), OK, warning, note, concerned)


def summary_of(method: Estimator, layout: Layout, names: list[str], found: FitResult) -> FitSummary:
    """Summarise a fit from the result of all its chains. If one failed, so has the fit."""
    if status := first_failure(found.estimates):
        why = advice_on(status, method.advice) or status
        return FitSummary.without_estimates(status, f"there is no estimate: {why}")
    if isinstance(method, Mcmc):
        with np.errstate(all="ignore"):
            return _of_chains(method, layout, names, found)
    numbers = np.full((len(names), len(NUMBERS)), np.nan)
    numbers[:, : len(COLUMNS)] = found.estimates.table[0]
    raised = [reason for reason, flag in found.estimates.warnings.items() if flag[0]]
    about = {reason: found.estimates.concerned(reason, names) for reason in raised}
    note = ". Also, ".join(explained(reason, about[reason], method.advice) for reason in raised)
    concerned = {name: reason for reason in reversed(raised) for name in about[reason]}
    first = next(iter(raised), None)
    return FitSummary(list(names), numbers, OK, first, note or None, concerned)
