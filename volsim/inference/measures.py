"""How an estimator performs over replicates, with the Monte Carlo standard error of each measure.

Morris, White and Crowther (2019) review such measures. Here no standard error assumes that the
estimates are normal. Those of the moments come from their influence functions, and those of the
quantiles from the spacing of the order statistics around them.

When two estimators saw the same datasets, the error of a difference between them comes from that
of their influence functions, replicate by replicate, so that whatever they have in common cancels.

For size-adjusted power (Davidson and MacKinnon 1998), a test's critical p-value c is set so that it
rejects a share α of the replicates under the null, and its power β is the share that it then
rejects under the alternative. The error in c matters as much as the binomial one. With r the slope
of β in α, the influence function of replicate i is

    (1[p₁ᵢ ≤ c] − β)/R₁ − r (1[p₀ᵢ ≤ c] − α)/R₀

where p₀ and p₁ are its p-values under the null and the alternative. Pairing the replicates allows
for common shocks, and does no harm without them.
"""

import itertools
import math
import re
from collections.abc import Iterable, Sequence

import numpy as np

from volsim.errors import suggest
from volsim.inference import COLUMNS
from volsim.numerics import Bools, Floats

Measure = tuple[Floats, Floats]  # value and Monte Carlo error, for each parameter
Pair = Sequence[Floats]  # one parameter's values in two cells, for the same replicates

QUANTILES = {
    "q01": 0.01,
    "q025": 0.025,
    "q05": 0.05,
    "q10": 0.1,
    "q25": 0.25,
    "q50": 0.5,
    "q75": 0.75,
    "q90": 0.9,
    "q95": 0.95,
    "q975": 0.975,
    "q99": 0.99,
}
TAILS = {name.replace("q", "tail"): p for name, p in QUANTILES.items() if min(p, 1 - p) < 0.07}
"""The mean of the estimates beyond each of the outer quantiles: an expected shortfall."""
_MOMENTS = ("mean", "bias", "sd", "rmse", "skewness", "kurtosis")
RATES = ("coverage", "rejection")
_OF_ERRORS = {"bias": "mean", "median_bias": "q50", "rmse": "rmse"}
"""These are measures of the estimate less the truth."""
NEED_TRUTH = (*_OF_ERRORS, "coverage")
MEASURES = (*_MOMENTS, *QUANTILES, "median_bias", "iqr", *TAILS, "model_se", *RATES)
COUNTS = tuple(f"{name}_count" for name in RATES)
"""The denominator of each rate: replicates with an interval and a true value, or with a p-value."""
MEASURE_COLUMNS = tuple(name + suffix for name in MEASURES for suffix in ("", "_mcse"))
COMPARED = ("bias", "rmse", "coverage", "rejection")
OF_SETTINGS = ("mean", *COMPARED)
"""What is compared between two estimators, and between two settings of the process."""


def digits_of(probability: float) -> str:
    """A probability as part of a name: 05 for 0.05, and 975 for 0.975."""
    return f"{probability:.12f}"[2:].rstrip("0").ljust(2, "0")


def probability_of(name: object) -> float | None:
    """That of a quantile such as q20 or q995, or None if the name is none."""
    found = re.fullmatch(r"q([0-9]{2,12})", str(name))
    probability = float(f"0.{found[1]}") if found else 0.0
    return probability if probability and name == f"q{digits_of(probability)}" else None


def measure_like(name: str, known: Iterable[str]) -> str:
    """A sentence on what may be meant. The nearest spelling of a quantile is another quantile."""
    if name == "power":
        return "Power is called rejection."
    if name == "median" or re.fullmatch(r"q[0-9.]+%?", name):
        return "A quantile is named by its decimals, as in q025, q05 and q50 for the median."
    return suggest(name, known)


def _mean(x: Floats) -> Measure:
    """The mean of each row and its standard error, over the entries that are not NaN."""
    missing, count = np.isnan(x), np.full(len(x), x.shape[1])
    if gaps := missing.any():
        x, count = np.where(missing, 0, x), count - missing.sum(axis=1)
    mean = x.sum(axis=1) / count
    deviation = x - mean[:, None]
    if gaps:
        deviation[missing] = 0
    return mean, np.sqrt((deviation * deviation).sum(axis=1) / (count - 1) / count)


def _root_mean_square(x: Floats) -> Measure:
    mean_square, error = _mean(x * x)
    root = np.sqrt(mean_square)
    return root, np.where(root == 0, error, error / (2 * root))


def _rate(happened: Bools, known: Bools) -> Measure:
    count = np.count_nonzero(known, axis=1)
    rate = np.count_nonzero(happened & known, axis=1) / count
    return rate, np.sqrt(rate * (1 - rate) / count)


def _moments(x: Floats, truth: Floats) -> dict[str, Measure]:
    count, origin = x.shape[1], x[:, :1]  # so that a constant row has deviations of exactly zero
    shift, mean_error = _mean(x - origin)
    mean, deviation = origin[:, 0] + shift, x - origin - shift[:, None]
    spread, spread_error = _root_mean_square(deviation)
    z = deviation / spread[:, None]
    z2 = z * z
    z3, z4 = z2 * z, z2 * z2
    skewness, kurtosis = z3.mean(axis=1), z4.mean(axis=1)
    skewness_influence = z3 - 3 * z - 1.5 * skewness[:, None] * z2
    kurtosis_influence = z4 - 4 * skewness[:, None] * z - 2 * kurtosis[:, None] * z2
    return {
        "mean": (mean, mean_error),
        "bias": (mean - truth, np.where(np.isnan(truth), np.nan, mean_error)),
        "sd": (spread * np.sqrt(np.divide(count, count - 1)), spread_error),
        "rmse": _root_mean_square(x - truth[:, None]),
        "skewness": (skewness, _mean(skewness_influence)[1]),
        "kurtosis": (kurtosis, _mean(kurtosis_influence)[1]),
    }


def _tail_mean(ordered: Floats, point: Floats, p: float) -> Measure:
    """The p-quantile `point`, plus the mean excess beyond it over the tail's probability.

    That excess is also the influence function, since an error in the quantile cancels.
    """
    count, share = ordered.shape[1], min(p, 1 - p)
    reach = int(share * count) + 2
    if p < 0.5:
        excess = np.minimum(ordered[:, :reach] - point[:, None], 0)
    else:
        excess = np.maximum(ordered[:, -reach:] - point[:, None], 0)
    mean = excess.sum(axis=1) / count
    variance = np.square(excess).sum(axis=1) / count - mean * mean
    return point + mean / share, np.sqrt(variance / (count - 1)) / share


def _at_quantiles(ordered: Floats, p: Floats) -> Measure:
    """The quantiles of sorted rows and their errors, as (rows, probabilities)."""
    count = ordered.shape[1]

    def at(p: Floats) -> Floats:
        position = p * (count - 1)
        below = position.astype(int)
        low, high = ordered[:, below], ordered[:, np.minimum(below + 1, count - 1)]
        return low + (position - below) * (high - low)

    p_error = np.sqrt(p * (1 - p) / count)
    left, right = np.maximum(p - 2 * p_error, 0), np.minimum(p + 2 * p_error, 1)
    return at(p), p_error * (at(right) - at(left)) / (right - left) * (1 if count > 1 else np.nan)


def _quantiles(x: Floats) -> dict[str, Measure]:
    points, errors = _at_quantiles(ordered := np.sort(x, axis=1), np.array([*QUANTILES.values()]))
    found = dict(zip(QUANTILES, zip(points.T, errors.T, strict=True), strict=True))
    (first, a), (third, b) = found["q25"], found["q75"]
    for name, share in TAILS.items():
        point, _ = found[name.replace("tail", "q")]
        found[name] = _tail_mean(ordered, point, share)
    return found | {"iqr": (third - first, np.sqrt(a * a + b * b - 2 / 3 * a * b))}  # correlation ⅓


def rejects(p_values: Floats, level: float) -> Bools:
    """Whether p ≤ α, which an exact test needs to have its size. 1 − 19/20 counts as 0.05."""
    return p_values <= level * (1 + 1e-12)


def _truths(values: Floats, truth: Floats | float) -> Floats | float:
    """Each replicate's true value: its own if it has one, and otherwise the cell's."""
    own = values[len(COLUMNS) :]
    return np.where(np.isnan(own[0]), truth, own[0]) if len(own) else truth


def _varying(values: Floats) -> list[int]:
    """The parameters whose true values differ by replicate."""
    own = values[len(COLUMNS) :]
    return np.flatnonzero(~np.isnan(own[0]).all(axis=1)).tolist() if len(own) else []


def performance(values: Floats, truth: Floats, significance: float) -> Floats:
    """Every performance measure, as (parameters, MEASURE_COLUMNS).

    `values` is (COLUMNS, parameters, replicates), or `with_truths`.

    A replicate that failed has NaN estimates, and is left out. NaN also stands for what is unknown,
    both in `truth` and in the result.
    """
    succeeded = ~np.isnan(values[0, 0])
    values = values if succeeded.all() else values[:, :, succeeded]
    if values.shape[2] == 0:
        return np.full((len(truth), len(MEASURE_COLUMNS)), np.nan)
    estimate, se, lower, upper, p_value = np.ascontiguousarray(values[: len(COLUMNS)])
    with np.errstate(all="ignore"):
        true = _truths(values, truth[:, None])
        measures = _moments(estimate, truth) | _quantiles(estimate)
        median, error = measures["q50"]
        measures["median_bias"] = median - truth, error + 0 * truth
        measures["model_se"] = _root_mean_square(se)
        measures["coverage"] = _rate((lower <= true) & (true <= upper), ~np.isnan(lower + true))
        measures["rejection"] = _rate(rejects(p_value, significance), ~np.isnan(p_value))
    table = np.transpose([column for name in MEASURES for column in measures[name]])
    for i, name in itertools.product(_varying(values), _OF_ERRORS):
        own, at = ingredients(name, values[:, i], truth[i], 0.0), MEASURE_COLUMNS.index(name)
        table[i, at : at + 2] = of_ingredients(name, own)
    return table


def mean_truths(values: Floats, truth: Floats) -> Floats:
    """Each parameter's true value, or the mean of those that differ by replicate."""
    found = truth.copy()
    for i in _varying(values):
        own = np.asarray(_truths(values[:, i], truth[i]))[None, ~np.isnan(values[0, i])]
        with np.errstate(all="ignore"):
            (found[i],), _ = _mean(own)
    return found


def rate_counts(values: Floats, truth: Floats) -> Floats:
    """The replicates behind each rate, as (parameters, COUNTS). `values` is as in `performance`."""
    _, _, lower, _, p_value, *_ = values
    with np.errstate(all="ignore"):
        has_both = ~np.isnan(lower + _truths(values, truth[:, None]))
    return np.count_nonzero([has_both, ~np.isnan(p_value)], axis=2).T


def ingredients(measure: str, values: Floats, truth: float, significance: float) -> Floats:
    """Each replicate's contribution to a measure, or NaN. `values` are one parameter's."""
    (estimate, se, lower, upper, p_value, *_), true = values, _truths(values, truth)
    if measure == "coverage":
        return np.where(np.isnan(lower + true), np.nan, (lower <= true) & (true <= upper))
    if measure == "rejection":
        return np.where(np.isnan(p_value), np.nan, rejects(p_value, significance))
    return se if measure == "model_se" else estimate - true if measure in _OF_ERRORS else estimate


def of_ingredients(measure: str, each: Floats) -> tuple[float, float]:
    """A measure or any quantile, with its Monte Carlo error, from the `ingredients`."""
    x, measure = each[None, ~np.isnan(each)], _OF_ERRORS.get(measure, measure)
    if not x.size:
        return math.nan, math.nan
    with np.errstate(all="ignore"):
        if measure in RATES:
            value, error = _rate(x > 0, x >= 0)
        elif measure == "model_se":
            value, error = _root_mean_square(x)
        elif probability := probability_of(measure):
            value, error = _at_quantiles(np.sort(x), np.array([probability]))
        else:
            value, error = (_moments(x, np.zeros(1)) if measure in _MOMENTS else _quantiles(x))[
                measure
            ]
    return value.item(), error.item()


def _difference(measure: str, a: Floats, b: Floats) -> tuple[float, float]:
    if not len(a):
        return math.nan, math.nan
    if measure == "rmse":
        a, b = a * a, b * b
        roots = np.sqrt(a.mean()), np.sqrt(b.mean())
        value, influence = roots[0] - roots[1], (a / (roots[0] or 1) - b / (roots[1] or 1)) / 2
    else:
        value, influence = (a - b).mean(), a - b
    if len(a) > 1 and np.abs(a - b).max() < 1e-13 * np.abs(a).max():  # rounding errors alone
        return 0.0, 0.0
    return value, influence.std(ddof=1) / math.sqrt(len(a)) if len(a) > 1 else math.nan


def _pairs(values: Pair, truths: tuple[float, float], measure: str, level: float) -> Floats:
    """Both estimators' `ingredients`, as (2, replicates), in the replicates where both have one."""
    each = zip(values, truths, strict=True)
    both = np.array([ingredients(measure, own, truth, level) for own, truth in each])
    return np.ascontiguousarray(both[:, ~np.isnan(both).any(axis=0)])


def differences(
    values: Pair,
    truths: tuple[float, float],
    significance: float,
    measures: Sequence[str] = COMPARED,
) -> list[float]:
    """The first cell less the second in those measures, each with its Monte Carlo error."""
    with np.errstate(all="ignore"):
        each = (_difference(x, *_pairs(values, truths, x, significance)) for x in measures)
        return [number for pair in each for number in pair]


def pair_counts(values: Pair, truths: tuple[float, float]) -> list[float]:
    """The number of paired replicates behind the differences in coverage and in rejection."""
    return [_pairs(values, truths, rate, 0.0).shape[1] for rate in RATES]


def _rejections(null: Floats, level: float, p_values: Floats) -> Floats:
    """The chance of rejecting at each p-value, in the test whose size on `null` is exactly `level`.

    `null` is sorted. A p-value that equals the critical one is rejected with some probability.
    """
    critical = null[min(int(level * len(null)), len(null) - 1)]
    below, up_to = (null.searchsorted(critical, side) for side in ("left", "right"))
    share = (level * len(null) - below) / (up_to - below)
    return np.where(p_values == critical, share, p_values < critical)


def size_adjusted(null: Floats, alternative: Floats, level: float) -> tuple[float, float]:
    """The power and its Monte Carlo error, from p-values by replicate, with NaN for none.

    Both are NaN unless the null has at least one replicate to reject.
    """
    in_null, in_alternative = ~np.isnan(null), ~np.isnan(alternative)
    ordered, found = np.sort(null[in_null]), alternative[in_alternative]
    if level * len(ordered) < 1 or not len(found):
        return math.nan, math.nan
    reach = 2 * math.sqrt(level * (1 - level) / len(ordered))
    low, high = max(level - reach, 0.0), min(level + reach, 1.0)
    least, rejected, most = (_rejections(ordered, x, found) for x in (low, level, high))
    power, slope = rejected.mean(), (most.mean() - least.mean()) / (high - low)
    influence = np.zeros(len(null))
    influence[in_alternative] = (rejected - power) / len(found)
    of_the_size = _rejections(ordered, level, null[in_null]) - level
    influence[in_null] -= slope * of_the_size / len(ordered)
    return float(power), math.sqrt(np.square(influence).sum())
