"""Out-of-sample evaluation of variance forecasts, value at risk and expected shortfall.

Each function takes the forecasts for a single horizon, in date order. For a squared error e² and a
forecast variance v, the losses are (e² − v)² (MSE), |e² − v| (MAE) and log v + e²/v (QLIKE).

The error of a mean loss is the equal-weighted cosine estimate of Lazarus, Lewis, Stock and Watson
(2018): the mean square of the losses' ν slowest cosine components. Its t ratio has Student's
distribution with ν degrees of freedom, which is a fixed-b test.

The model confidence set of Hansen, Lunde and Nason (2011) drops the worst model again and again.
Each time their range statistic tests that all those left are equally good, and a model's p-value is
the highest of the tests up to its own dropping. The statistic's distribution comes from rotating
the losses' mean with those cosine components. Under the null they are independent and alike, so the
test is exact when they are normal. For two models it is the t test of Diebold and Mariano.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from volsim.numerics import Bools, Floats, Integers, portable
from volsim.numerics.dense import product
from volsim.numerics.elementwise import chi2_tail_of, exp_of, f_tail_of

_FEWEST = 20  # forecasts, for a standard error of their mean loss
_MOST_COSINES = 60
RESAMPLES = 5000
BASEL_DAYS, BASEL_PROBABILITY = 250, 0.01
ZONES = ("green", "yellow", "red")


class Measure(NamedTuple):
    name: str
    estimate: float
    se: float = math.nan
    p_value: float = math.nan


def chi2_tail(statistic: float, df: int) -> float:
    return float(chi2_tail_of(np.array([statistic]), df)[0])


def fewest(overlap: int) -> int:
    """The number of forecasts that a standard error or a test of their losses needs."""
    return max(_FEWEST, 5 * overlap)


@functools.lru_cache(maxsize=1)
def _waves(n: int) -> Callable[[int], Floats]:
    """The j-th cosine at each of n dates. All the scores of a backtest share them."""
    turn, odd = portable.sine(0.25 + np.arange(4 * n) / (4 * n)), 2 * np.arange(n) + 1
    return functools.cache(lambda j: turn[j * odd % (4 * n)])


def degrees_of_freedom(x: Floats, overlap: int) -> int:
    """The number of cosines: 0.4 n^⅔, or fewer if forecasts overlap or their losses persist."""
    n, d = len(x), x - x.mean()
    d = d / (abs(d).max() or 1.0)
    rho = max(float((d[1:] * d[:-1]).sum() / ((d * d).sum() or 1.0)), 0.0)
    memory = max(overlap + 1, 0.7 * (1 + rho) / (1 - rho))  # in dates
    return max(int(min(round(0.4 * n ** (2 / 3), 6), n / (2.5 * memory), _MOST_COSINES)), 2)


def components(x: Floats, count: int) -> Floats:
    """The mean along the last axis, and then `count` cosine components with the same variance."""
    n, mean = x.shape[-1], x.mean(axis=-1)
    d, waves = np.ascontiguousarray(x - mean[..., None]), map(_waves(n), range(1, count + 1))
    return np.array([mean, *((d * each).sum(axis=-1) * (math.sqrt(2) / n) for each in waves)])


def mean_of(name: str, x: Floats, overlap: int) -> Measure:
    """The mean with its standard error, and the test that it is zero. A small n has neither."""
    if len(x) < fewest(overlap) or not np.isfinite(x).all():
        return Measure(name, float(x.mean()))
    mean, *others = components(x, count := degrees_of_freedom(x, overlap)).tolist()
    se = math.hypot(*others) / math.sqrt(count) or math.nan
    return Measure(name, mean, se, float(f_tail_of(np.square([mean / se]), 1, count)[0]))


def losses(squares: Floats, variances: Floats, unit: float = 1.0) -> dict[str, Floats]:
    gaps, are_variances = (squares - variances) / unit, (variances >= 0) & (squares >= 0)
    qlike = np.where(are_variances, portable.log(variances) + squares / variances, np.nan)
    return {"mse": gaps * gaps, "mae": abs(gaps), "qlike": qlike}


def of_variance(
    model: tuple[Floats, Floats], constant: tuple[Floats, Floats], overlap: int
) -> Iterator[Measure]:
    """The mean losses of variance forecasts, and their improvement on a constant variance.

    `model` and `constant` each hold the squared errors and the forecast variances.

    An improvement and its standard error are the mean difference in loss and its standard error,
    both in units of the benchmark's mean loss. Their ratio is therefore Diebold and Mariano's
    (1995) statistic, which gives the p-value. The delta method's error for a ratio of two losses
    would be far too small when a few dates dominate both.
    """
    unit = abs(float(constant[1].mean()))
    own, plain = losses(*model, unit), losses(*constant, unit)
    for name, size in (("mse", unit * unit), ("mae", unit), ("qlike", 1.0)):
        _, loss, error, _ = mean_of(name, own[name], overlap)
        yield Measure(name, size * loss, size * error)
        _, gain, error, p_value = mean_of(name, plain[name] - own[name], overlap)
        base = 1.0 if name == "qlike" else plain[name].mean()  # QLIKE has no natural zero
        yield Measure(f"{name}_improvement", gain / base, error / base, p_value)


def _likelihood_ratio(seen: Integers, expected: Floats) -> float:
    used = seen > 0
    return max(2 * float((seen[used] * portable.log(seen[used] / expected[used])).sum()), 0.0)


def _binomial(n: int, p: float) -> tuple[Floats, Floats]:
    """The logs of the probabilities of 0 to n hits, and those themselves, each up to a constant."""
    k = np.arange(1.0, n + 1)
    logs = np.append(0.0, portable.log((n + 1 - k) / k * (p / (1 - p))).cumsum())
    return logs, exp_of(np.maximum(logs - logs.max(), -700))


def _binomial_test(hits: int, n: int, p: float) -> float:
    """The probability of all the counts that are no likelier than this one."""
    logs, chances = _binomial(n, p)
    return float(chances[logs <= logs[hits] + 1e-7].sum() / chances.sum())


def basel_zones(hits: Bools) -> Integers:
    """0, 1 or 2 for green, yellow or red, from the hits at 1% in each run of 250 days.

    Yellow begins where so many hits or fewer have the probability 95%, and red at 99.99% (Basel
    Committee 1996). That is at 5 and at 10. Fewer than 250 days are one run, with the same rule.
    """
    n = min(len(hits), BASEL_DAYS)
    chances, sums = _binomial(n, BASEL_PROBABILITY)[1], np.append(0, hits.cumsum())
    firsts = (chances.cumsum() / chances.sum()).searchsorted([0.95, 0.9999])
    return np.asarray(firsts.searchsorted(sums[n:] - sums[: len(sums) - n], "right"))


def of_basel(hits: Bools) -> Iterator[Measure]:
    if len(hits) >= _FEWEST:
        yield Measure("basel_hits", float(hits[-BASEL_DAYS:].sum()))
        yield Measure("basel_zone", float(basel_zones(hits)[-1]))


def _design_effect(hits: Bools, overlap: int) -> float:
    """The variance of the number of hits, over what it would be if they were independent.

    That is the mean number of hits within `overlap` of a hit, beyond those that chance puts there.
    One imagined hit with the most neighbours possible keeps it from being too low with few hits.
    """
    at = np.flatnonzero(hits)
    near = (at.searchsorted(at + overlap, "right") - at.searchsorted(at - overlap)).sum()
    by_chance = len(at) * len(at) * (2 * overlap + 1) / len(hits)
    return float(np.clip((near - by_chance + overlap + 1) / (len(at) + 1), 1, overlap + 1))


def of_value_at_risk(hits: Bools, probability: float, overlap: int) -> Iterator[Measure]:
    """Backtests of value at risk, from the indicators of a loss beyond it.

    They are Kupiec's (1995) test of the hit rate, and Christoffersen's (1998) tests of independence
    and conditional coverage. Kupiec's has the exact binomial p-value. If forecasts overlap, its
    counts are first divided by their design effect, and the other two tests are left out.
    """
    n, rate = len(hits), float(hits.mean())
    counts = np.bincount(hits, minlength=2)
    kupiec = _likelihood_ratio(counts, n * np.array([1 - probability, probability]))
    binomial_error = math.sqrt(rate * (1 - rate) / n)
    error = mean_of("", hits.astype(np.float64), overlap).se if overlap else binomial_error
    yield Measure("hit_rate", rate, error)
    effect = _design_effect(hits, overlap)
    p_value = _binomial_test(round(counts[1] / effect), max(round(n / effect), 1), probability)
    yield Measure("kupiec", kupiec / effect, p_value=p_value)
    if not overlap and n > 1:
        pairs = np.bincount(2 * hits[:-1] + hits[1:], minlength=4).reshape(2, 2)
        runs = _likelihood_ratio(pairs, pairs.sum(axis=1)[:, None] * pairs.sum(axis=0) / (n - 1))
        yield Measure("independence", runs, p_value=chi2_tail(runs, 1))
        yield Measure("conditional_coverage", kupiec + runs, p_value=chi2_tail(kupiec + runs, 2))


def fissler_ziegel(loss: Floats, value_at_risk: Floats, shortfall: Floats, p: float) -> Floats:
    """A joint loss of both forecasts (Fissler and Ziegel 2016), in the form of Patton, Ziegel and
    Chen (2019) whose differences do not depend on the units. It needs a positive shortfall."""
    excess, size = np.maximum(loss - value_at_risk, 0), np.where(shortfall > 0, shortfall, np.nan)
    return (excess / p + value_at_risk) / size + portable.log(size) - 1


def of_shortfall(
    loss: Floats, value_at_risk: Floats, shortfall: Floats, p: float, overlap: int
) -> Iterator[Measure]:
    """The mean `fissler_ziegel` loss, and Acerbi and Székely's (2014) second test.

    Their statistic is 1 − the mean of loss × 1[loss > VaR]/(p × ES). It is negative if the risk was
    understated. Under the null each term has the variance E[(loss/ES)² | a hit]/p − 1. That needs
    only the size of the hits, and not their number, so it is well estimated from a few.
    """
    if not (shortfall > 0).all():
        return
    scores = fissler_ziegel(loss, value_at_risk, shortfall, p)
    yield mean_of("fissler_ziegel", scores, overlap)._replace(p_value=math.nan)
    if not overlap and len(loss) >= _FEWEST:
        ratios = (loss / shortfall)[loss > value_at_risk]
        statistic = 1 - ratios.sum() / (p * len(loss))
        spread = np.square(ratios).mean() / np.square(ratios.mean()) if len(ratios) else 1.0
        variance = (spread / p - 1) / len(loss)
        p_value = chi2_tail(statistic * statistic / variance, 1)
        yield Measure("acerbi_szekely", statistic, math.sqrt(variance), p_value)


def _lengths(vectors: Floats) -> Floats:
    """Along the first axis, with no overflow."""
    unit = abs(vectors).max(axis=0) + 1e-300
    return np.asarray(unit * np.sqrt(np.square(vectors / unit).sum(axis=0)))


def p_values(losses: Floats, overlap: int, normals: Callable[[int], Floats]) -> Floats:
    """Each model's p-value, from (dates, models). `normals` gives (RESAMPLES, count).

    One date can make a loss as large as it likes, and leave its t ratio at 1. So a model has the
    p-value 0 if its mean loss is beyond the whole range of the best model's losses.
    """
    best = losses[:, losses.mean(axis=0).argmin()]
    is_sound = losses.mean(axis=0) <= best.max() + np.ptp(best)
    gaps, left = (losses * is_sound - best[:, None]).T, np.flatnonzero(is_sound).tolist()
    centre = gaps[left].mean(axis=0)
    parts = components(gaps, min(degrees_of_freedom(gaps[i] - centre, overlap) for i in left))
    directions = normals(len(parts))
    means, errors = parts[0], product(directions / _lengths(directions.T)[:, None], parts)
    found, highest, sd = 1.0 * is_sound, 0.0, _lengths(parts[:, :, None] - parts[:, None])
    sd[sd == 0] = np.inf  # a model and itself, or two with the same forecasts
    while len(left) > 1:
        own = sd[np.ix_(left, left)]
        statistics = (means[left, None] - means[left]) / own
        rivals = zip(left, own, strict=True)
        each = (((errors[:, [i]] - errors[:, left]) / x).max(axis=1) for i, x in rivals)
        highest = max(highest, float(np.mean(np.max(list(each), axis=0) >= statistics.max())))
        found[left.pop(int(statistics.max(axis=1).argmax()))] = highest
    return found
