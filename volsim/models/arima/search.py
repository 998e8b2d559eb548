"""Where to start. An ARMA likelihood has a ridge wherever an AR and an MA root cancel, with peaks
along it, and often another peak where an MA root is on the unit circle."""

import functools
from typing import Any

import numpy as np

from volsim.inference import levinson
from volsim.models.arima.polynomials import PARTS
from volsim.models.autoregressive.regression import aligned, lagged, regress
from volsim.models.conditional.likelihood import Likelihood, highest
from volsim.models.conditional.sample import Sample
from volsim.models.conditional.shocks import uniforms
from volsim.numerics import Floats
from volsim.numerics.dense import lagged_products
from volsim.numerics.elementwise import log_of
from volsim.numerics.recursions.objective import Maximum
from volsim.numerics.streams import Streams, digest

_FIRST_PAIRS = [(0.5, -0.3), (-0.5, 0.3), (0.9, 0.8), (-0.9, -0.8), (0.8, 0.97), (-0.8, -0.97)]


@functools.lru_cache(maxsize=32)
def _spread(likelihood: Likelihood, count: int) -> Floats:
    """Pairs of first partial correlations, and then scattered points, by turns on a ridge."""
    names, starts = likelihood.space.names, list[dict[str, float]]()
    starts += [{"kappa_ar_1": a, "kappa_ma_1": b} for a, b in _FIRST_PAIRS]
    for i, row in enumerate(uniforms(Streams(digest("starts"), range(count)), len(names))):
        start = {
            name: 1.9 * u - 0.95 for name, u in zip(names, row, strict=True) if "kappa" in name
        }
        twins = {name.replace("ar_", "ma_"): 0.95 * x for name, x in start.items() if "ar_" in name}
        starts.append(start | (twins if i % 2 else {}))
    return likelihood.space.points(starts[:count]).reshape(-1, len(names))


def _yule_walker(likelihood: Likelihood, sample: Sample) -> Floats:
    """The AR part alone, with a little in each MA part so that none cancels it."""
    model: Any = likelihood.spec.dynamics
    gammas = lagged_products(sample.data[..., -1:], model.orders[0])[..., 0, 0].T
    kappas, variances = levinson.from_autocovariances(list(gammas))
    slight = likelihood.space.points([{f"kappa_{part}_1": 0.1 for part in PARTS[1::2]}])
    points, first = np.tile(slight, (len(sample.data), 1)), len(likelihood.spec.coefficients)
    for i, kappa in enumerate(kappas):
        points[:, first + i] = kappa
    points[:, -1] = log_of(variances[-1] / variances[0])
    return points


def _hannan_rissanen(likelihood: Likelihood, sample: Sample, points: Floats) -> Floats:
    """Least squares on lags of y and of the errors of a longer autoregression."""
    model: Any = likelihood.spec.dynamics
    (p, q, *_), y, points = model.orders, sample.data[..., -1:], points.copy()
    if q and y.shape[1] > 4 * (p + 2 * q):
        v = aligned([*lagged(y, 2 * q), y])
        b = regress(aligned([*lagged(y, p), *lagged(regress(v).residuals(v), q), y])).coefficients
        kappas = levinson.partials(b[:, :p, 0].T) + levinson.partials(-b[:, p:, 0].T)
        first = len(likelihood.spec.coefficients)
        points[:, first : first + p + q] = np.clip(np.nan_to_num(kappas).T, -0.98, 0.98)
    return points


def _across_the_edge(likelihood: Likelihood, points: Floats) -> list[Floats]:
    """With the MA roots drawn in from the unit circle, and with one pushed out to it."""
    is_ma = np.array(["ma_" in name and "kappa" in name for name in likelihood.space.names])
    nearest = np.arange(len(is_ma)) == np.abs(points * is_ma).argmax(axis=1)[:, None]
    return [
        np.where(is_ma, 0.9 * points, points),
        np.where(nearest & is_ma, np.sign(points), points),
    ]


def _best(*found: Maximum) -> Maximum:
    return highest(Maximum._make(np.stack(each, axis=1) for each in zip(*found, strict=True)))


def search(likelihood: Likelihood, sample: Sample, starts: int) -> Maximum:
    """`starts` counts the first point and the spread ones. With more than one, three are added."""
    climb, points = (
        functools.partial(likelihood.climb, sample=sample),
        _yule_walker(likelihood, sample),
    )
    if starts == 1:
        return climb(points)
    spread = highest(likelihood.climb_from_each(_spread(likelihood, starts - 1), sample))
    best = _best(climb(points), climb(_hannan_rissanen(likelihood, sample, points)), spread)
    return _best(best, *map(climb, _across_the_edge(likelihood, best.point)))
