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

import math

import numpy as np

from volsim.numerics import Bools, Floats

Measure = tuple[Floats, Floats]  # value and Monte Carlo error, for each parameter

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
NEED_TRUTH = ("bias", "rmse", "coverage")
MEASURES = (*_MOMENTS, *QUANTILES, "iqr", *TAILS, "model_se", *RATES)
COUNTS = tuple(f"{name}_count" for name in RATES)
"""The denominator of each rate: replicates with an interval and a true value, or with a p-value."""
MEASURE_COLUMNS = tuple(name + suffix for name in MEASURES for suffix in ("", "_mcse"))
COMPARED = ("bias", "rmse", "coverage", "rejection")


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


def _quantiles(x: Floats) -> dict[str, Measure]:
    ordered, count = np.sort(x, axis=1), x.shape[1]

    def at(p: Floats) -> Floats:
        position = p * (count - 1)
        below = position.astype(int)
        low, high = ordered[:, below], ordered[:, np.minimum(below + 1, count - 1)]
        return low + (position - below) * (high - low)

    p = np.array(list(QUANTILES.values()))
    p_error = np.sqrt(p * (1 - p) / count)
    left, right = np.maximum(p - 2 * p_error, 0), np.minimum(p + 2 * p_error, 1)
    errors = p_error * (at(right) - at(left)) / (right - left) * (1 if count > 1 else np.nan)
    found = dict(zip(QUANTILES, zip(at(p).T, errors.T, strict=True), strict=True))
    (first, a), (third, b) = found["q25"], found["q75"]
    for name, share in TAILS.items():
        point, _ = found[name.replace("tail", "q")]
        found[name] = _tail_mean(ordered, point, share)
    return found | {"iqr": (third - first, np.sqrt(a * a + b * b - 2 / 3 * a * b))}  # correlation ⅓


def rejects(p_values: Floats, level: float) -> Bools:
    """Whether p ≤ α, which an exact test needs to have its size. 1 − 19/20 counts as 0.05."""
    return p_values <= level * (1 + 1e-12)


def performance(values: Floats, truth: Floats, significance: float) -> Floats:
    """Every performance measure, as (parameters, MEASURE_COLUMNS).

    `values` is (COLUMNS, parameters, replicates).

    A replicate that failed has NaN estimates, and is left out. NaN also stands for what is unknown,
    both in `truth` and in the result.
    """
    succeeded = ~np.isnan(values[0, 0])
    values = values if succeeded.all() else values[:, :, succeeded]
    if values.shape[2] == 0:
        return np.full((len(truth), len(MEASURE_COLUMNS)), np.nan)
    estimate, se, lower, upper, p_value = np.ascontiguousarray(values)
    with np.errstate(all="ignore"):
        true = truth[:, None]
        measures = _moments(estimate, truth) | _quantiles(estimate)
        measures["model_se"] = _root_mean_square(se)
        measures["coverage"] = _rate((lower <= true) & (true <= upper), ~np.isnan(lower + true))
        measures["rejection"] = _rate(rejects(p_value, significance), ~np.isnan(p_value))
    return np.transpose([column for name in MEASURES for column in measures[name]])


def rate_counts(values: Floats, truth: Floats) -> Floats:
    """The replicates behind each rate, as (parameters, COUNTS). `values` is as in `performance`."""
    _, _, lower, _, p_value = values
    return np.count_nonzero([~np.isnan(lower + truth[:, None]), ~np.isnan(p_value)], axis=2).T


def ingredients(measure: str, values: Floats, truth: float, significance: float) -> Floats:
    """Each replicate's contribution to a measure, or NaN. `values` is (COLUMNS, replicates)."""
    estimate, se, lower, upper, p_value = values
    if measure == "coverage":
        return np.where(np.isnan(lower + truth), np.nan, (lower <= truth) & (truth <= upper))
    if measure == "rejection":
        return np.where(np.isnan(p_value), np.nan, rejects(p_value, significance))
    return se if measure == "model_se" else estimate


def of_ingredients(measure: str, known: Floats, truth: float) -> tuple[float, float]:
    """A measure and its Monte Carlo error, as in `performance`, from `ingredients` without NaNs."""
    x = known[None]
    with np.errstate(all="ignore"):
        if measure in RATES:
            value, error = _rate(x > 0, x >= 0)
        elif measure == "model_se":
            value, error = _root_mean_square(x)
        else:
            measures = _moments(x, np.array([truth])) if measure in _MOMENTS else _quantiles(x)
            value, error = measures[measure]
    return float(value[0]), float(error[0])


def _difference(measure: str, a: Floats, b: Floats) -> tuple[float, float]:
    if not len(a):
        return math.nan, math.nan
    if measure == "rmse":
        a, b = a * a, b * b
        roots = np.sqrt(a.mean()), np.sqrt(b.mean())
        value, influence = roots[0] - roots[1], (a / (roots[0] or 1) - b / (roots[1] or 1)) / 2
    else:
        value, influence = (a - b).mean(), a - b
    return value, influence.std(ddof=1) / math.sqrt(len(a)) if len(a) > 1 else math.nan


def _pairs(values: Floats, truths: tuple[float, float], measure: str, level: float) -> Floats:
    """Both estimators' `ingredients`, as (2, replicates), in the replicates where both have one."""
    each = zip(values, truths, strict=True)
    both = np.array([ingredients(measure, own, truth, level) for own, truth in each])
    if measure not in RATES:
        both = both - np.array(truths)[:, None]
    return np.ascontiguousarray(both[:, ~np.isnan(both).any(axis=0)])


def differences(values: Floats, truths: tuple[float, float], significance: float) -> list[float]:
    """The first estimator less the second in each of `COMPARED`, each with its Monte Carlo error.

    `values` is (2, COLUMNS, replicates).
    """
    with np.errstate(all="ignore"):
        each = (_difference(x, *_pairs(values, truths, x, significance)) for x in COMPARED)
        return [number for pair in each for number in pair]


def pair_counts(values: Floats, truths: tuple[float, float]) -> list[float]:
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
