"""One series' summary under one estimator, and whether it can be trusted.

The thresholds for chains are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021). A
rolling fit's summary has the scores of its forecasts, which `inference.backtests` computes.
"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from volsim.cells.rows import advice_on, first_failure
from volsim.core.base import Estimator
from volsim.core.batch import Layout
from volsim.core.estimates import OK
from volsim.core.fit_result import NUMBERS, FitResult, FitSummary
from volsim.core.mcmc import Mcmc, mean_of_chains
from volsim.inference import COLUMNS, backtests
from volsim.inference.diagnostics import longest_stay, pooled
from volsim.inference.forecasts import ESTIMATE, RISKS, SE, Quantity
from volsim.inference.paths import disagreement
from volsim.inference.posterior import with_infinity, without_infinity
from volsim.numerics import Floats
from volsim.numerics.elementwise import exp_of

_LARGEST_RHAT = 1.01
_FEWEST_EFFECTIVE_DRAWS = 400

_LARGEST_PATH_RATIO = 1.1  # the worst of thousands of dates, so it is allowed more than R-hat
_STUCK_SHARE, _STUCK_DRAWS = 0.1, 50  # a chain that stays put for longer than both is stuck
OWN_WARNING = "parameter_warning"  # the column that puts a warning beside its parameter
SCORE_COLUMNS = ("step", "probability", "estimate", "se", "p_value", "windows", "failed")


CONSTANT = Quantity("constant_variance")


def _longer(method: Mcmc, effective: float) -> str:
    """Advice on settings that would give about twice the effective draws needed."""
    times = math.ceil(min(max(2 * _FEWEST_EFFECTIVE_DRAWS / max(effective, 1), 2), 20))
    key, now = ("draws", method.draws) if method.draws < 5000 else ("thin", method.thin)
    advice = f"{key} = {max(now * times, 200 * (key == 'draws'))}"
    return f"{remedy}, or {advice}" if (remedy := method.remedy()) else advice


def judge(
    method: Mcmc,
    chains: Mapping[str, Floats],
    summaries: Mapping[str, Mapping[str, float]],
    path_moments: Floats | None,
) -> tuple[str | None, str | None, str | None]:
    """Check convergence. Returns the warning, its explanation, and the worst parameter.

    A diagnostic that cannot be computed counts as failed.
    """
    limit = min(max(_STUCK_SHARE * method.draws, _STUCK_DRAWS), method.draws - 1)
    for name, draws in chains.items():
        if name not in method.derived and (stay := longest_stay(draws)) > limit:
            remedy = method.remedy() or "a longer burn_in"
            note = (
                f"a chain is stuck: {name} kept one value for {stay:,} of {method.draws:,} draws. "
                f"Do not use these estimates. Try {remedy}, and check the priors against the data"
            )
            return "stuck", note, name
    judged = {name: row for name, row in summaries.items() if name not in method.derived}
    smaller = {name: np.minimum(row["ess_bulk"], row["ess_tail"]) for name, row in judged.items()}
    sizes = {name: float(np.nan_to_num(size)) for name, size in smaller.items()}
    rhats = {name: np.nan_to_num(row["rhat"], nan=np.inf) for name, row in judged.items()}
    least = min(sizes.values(), default=math.inf)
    problem = worst = None
    if max(rhats.values(), default=1) > _LARGEST_RHAT:
        worst = max(rhats, key=rhats.__getitem__)
        value = f"{rhats[worst]:.3f}" if math.isfinite(rhats[worst]) else "not known"
        problem = f"R-hat for {worst} is {value}, and should be under {_LARGEST_RHAT}"
    elif path_moments is not None and disagreement(path_moments) > _LARGEST_PATH_RATIO:
        problem = "they disagree about the volatility path"
    if problem:
        note = (
            f"the chains have not converged: {problem}. Do not rely on these estimates yet. "
            f"Try {_longer(method, least)} with burn_in = {max(4 * method.burn_in, 1000)}"
        )
        return "not_converged", note, worst
    if least < _FEWEST_EFFECTIVE_DRAWS:
        worst = min(sizes, key=sizes.__getitem__)
        note = (
            f"the chains are too short to be sure that they have converged: "
            f"{worst} has {least:.0f} effective draws, and needs "
            f"{_FEWEST_EFFECTIVE_DRAWS}. Try {_longer(method, least)}"
        )
        return "low_ess", note, worst
    return None, None, None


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
    warning, note, about = judge(method, chains, rows, found.paths.moments)
    concerned = {about: warning} if about and warning else {}
    for reason, raised in found.estimates.warnings.items():
        if reason not in Mcmc.advice and raised.any():
            warning = warning or reason
            note = ". Also, ".join(filter(None, [note, method.advice[reason]]))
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
    if found.estimates.mcse is not None:
        numbers[:, NUMBERS.index("mcse")] = found.estimates.mcse[0]
    raised = [reason for reason, flag in found.estimates.warnings.items() if flag[0]]
    about = {reason: found.estimates.concerned(reason, names) for reason in raised}
    named = {
        k: [method.with_series_named(x, layout.names) for x in own] for k, own in about.items()
    }
    note = ". Also, ".join(explained(reason, named[reason], method.advice) for reason in raised)
    concerned = {name: reason for reason in reversed(raised) for name in about[reason]}
    first = next(iter(raised), None)
    return FitSummary(list(names), numbers, OK, first, note or None, concerned)


class Risks(NamedTuple):
    """The forecasts of one kind of loss at one tail probability, by window."""

    prefix: str  # "cumulative_" for the loss over all the steps, and otherwise it is of the last
    probability: float
    losses: Floats
    limits: Floats  # the values at risk
    shortfalls: Floats


class Outcomes(NamedTuple):
    """One step's forecasts and what came to pass, by window. Either may be NaN."""

    squares: Floats  # the squared errors, or the realised variances
    variances: Floats
    risks: list[Risks]

    @classmethod
    def of(cls, fields: Mapping[Quantity, Floats], step: int, measure: str) -> "Outcomes":
        """From each quantity's estimate, se and realised value, as (3, windows).

        If the series is the "level" or the "log" of a `measure` of variance, the forecasts of that
        level are the ones to score.
        """
        median, _, squares = fields[Quantity("variance")]
        mean, sd, returns = fields[Quantity("return")]
        if measure == "log":
            return cls(exp_of(returns), exp_of(mean + sd * sd / 2), [])
        if measure:
            return cls(returns, mean, [])
        risks = []
        for prefix in ("", "cumulative_")[: 1 + (step > 1)]:
            for p in sorted({p for _, p in fields if p}):
                (limits, _, losses), (shortfalls, *_) = (
                    fields[Quantity(prefix + x, p)] for x in RISKS
                )
                risks.append(Risks(prefix, p, losses, limits, shortfalls))
        # The variance's own estimate stands in if the return has no sd.
        return cls(squares, np.where(np.isnan(sd), median, sd * sd), risks)


def scores_at(
    step: int, scored: Floats, quantities: Sequence[Quantity], every: int, measure: str
) -> Iterator[tuple[float, backtests.Measure, int]]:
    """The scores at one step ahead, each with its tail probability or NaN, and its windows.

    `scored` is (windows, quantities, fields) at that step, and a window starts `every` dates.
    """
    overlap, each = (step - 1) // every, scored[..., [ESTIMATE, SE, -1]]
    fields = dict(zip(quantities, each.transpose(1, 2, 0), strict=True))
    squares, variances, risks = Outcomes.of(fields, step, measure)
    if count := np.count_nonzero(measured := ~np.isnan(squares + variances)):
        plain, _, theirs = fields[CONSTANT][:, measured]
        own = squares[measured], variances[measured]
        scores = backtests.of_variance(own, (theirs, plain), overlap)
        yield from ((math.nan, x, int(count)) for x in scores)
    for prefix, p, *arrays in risks:
        losses, limits, shortfalls = np.array(arrays)[:, ~np.isnan(arrays[0] + arrays[1])]
        if len(losses):
            of_limits = backtests.of_value_at_risk(losses > limits, p, overlap)
            of_tails = backtests.of_shortfall(losses, limits, shortfalls, p, overlap)
            found = itertools.chain(of_limits, of_tails)
            yield from ((p, x._replace(name=prefix + x.name), len(losses)) for x in found)
            if step == 1 and p == backtests.BASEL_PROBABILITY:
                days = min(len(losses), backtests.BASEL_DAYS)
                yield from ((p, x, days) for x in backtests.of_basel(losses > limits))
