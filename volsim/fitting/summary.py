"""One series' summary under one estimator, and whether it can be trusted."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from volsim.cells.rows import OK, advice_on, first_failure
from volsim.core.fit_result import FitResult
from volsim.core.mcmc import Mcmc, mean_of_chains
from volsim.fitting import convergence
from volsim.fitting.cell import FitCell
from volsim.inference import COLUMNS
from volsim.inference.diagnostics import pooled
from volsim.inference.extremes import with_infinity, without_infinity
from volsim.numerics import Floats

NUMBERS = (*COLUMNS, "median", "hdi_lower", "hdi_upper", "mcse", "ess_bulk", "ess_tail", "rhat")
OWN_WARNING = "parameter_warning"  # the column that puts a warning beside its parameter


class Report(NamedTuple):
    parameters: list[str | None]
    numbers: Floats  # (parameters, NUMBERS), or no columns if there are no estimates
    status: str = OK
    warning: str | None = None
    note: str | None = None  # in plain words, if anything is wrong
    concerned: Mapping[str, str] = {}
    """The parameters that a warning is about, each with the first such warning."""

    @classmethod
    def without_estimates(cls, status: str, note: str | None = None) -> "Report":
        return cls([None], np.empty((1, 0)), status, None, note)

    def point(self) -> dict[str, float]:
        return dict(zip(map(str, self.parameters), self.numbers[:, 0].tolist(), strict=True))

    def as_json(self) -> dict[str, Any]:
        return self._asdict() | {"numbers": self.numbers.tolist()}

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> "Report":
        return cls(**fields)._replace(numbers=np.array(fields["numbers"], np.float64))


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


def _of_chains(cell: FitCell, method: Mcmc, found: FitResult) -> Report:
    assert found.draws is not None
    chains = dict(zip(method.sampled(cell.layout), found.draws.transpose(1, 0, 2), strict=True))
    rows = {name: _posterior(draws, name in method.unbounded) for name, draws in chains.items()}
    warning, note, about = convergence.judge(method, chains, rows, found.paths.moments)
    concerned = {about: warning} if about and warning else {}
    for reason, raised in found.estimates.warnings.items():
        if reason not in Mcmc.advice and raised.any():
            warning, note = (
                warning or reason,
                ". Also, ".join(filter(None, [note, method.advice[reason]])),
            )
    for name, value in method.constants_in(cell.layout).items():
        rows[name] = dict.fromkeys(("estimate", "lower", "upper", "median"), value) | {"se": 0.0}
    for name, each in zip(cell.parameters, found.estimates.table.swapaxes(0, 1), strict=True):
        rows.setdefault(name, dict(zip(COLUMNS, mean_of_chains(each), strict=False)))
    numbers = [[rows[name].get(column, math.nan) for column in NUMBERS] for name in cell.parameters]
    return Report(list(cell.parameters), np.array(numbers), OK, warning, note, concerned)


def report(cell: FitCell, found: FitResult) -> Report:
    """Summarise a cell from the fit result of all its chains. If one failed, so has the fit."""
    method = cell.estimator
    if status := first_failure(found.estimates):
        why = advice_on(status, method.advice) or status
        return Report.without_estimates(status, f"there is no estimate: {why}")
    if isinstance(method, Mcmc):
        with np.errstate(all="ignore"):
            return _of_chains(cell, method, found)
    numbers = np.full((len(cell.parameters), len(NUMBERS)), np.nan)
    numbers[:, : len(COLUMNS)] = found.estimates.table[0]
    raised = [reason for reason, flag in found.estimates.warnings.items() if flag[0]]
    about = {reason: found.estimates.concerned(reason, cell.parameters) for reason in raised}
    note = ". Also, ".join(explained(reason, about[reason], method.advice) for reason in raised)
    concerned = {name: reason for reason in reversed(raised) for name in about[reason]}
    first = next(iter(raised), None)
    return Report(list(cell.parameters), numbers, OK, first, note or None, concerned)
