"""Multi-start maximisation of an ARMA likelihood.

The likelihood has a ridge wherever an AR and an MA root cancel, with local maxima along it, and
often another maximum where an MA root is on the unit circle. The starts are the Yule-Walker
estimate, the regression estimate of Hannan and Rissanen (1982), and points aimed at such maxima.
A small model skips all but the first where that gives a clear maximum.
"""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from volsim.core.autoregressive import aligned, lagged, regress
from volsim.core.distributions.kernels import uniforms
from volsim.core.observation_driven.likelihood import Likelihood
from volsim.core.observation_driven.peaks import Optimum, RowNumbers, highest
from volsim.core.observation_driven.sample import Sample
from volsim.inference import levinson
from volsim.inference.asymptotic import inverse_information
from volsim.inference.serial import ljung_box
from volsim.models.arima import polynomials
from volsim.models.arima.polynomials import PARTS
from volsim.numerics import Bools, Floats, portable
from volsim.numerics.dense import diagonal, lagged_products
from volsim.numerics.elementwise import log_of
from volsim.numerics.ragged import Ragged
from volsim.numerics.recursions.objective import Maximum
from volsim.numerics.streams import Streams, digest

_MORE = 12  # extra starts, for a dataset on which the others failed
_FIRST_PAIRS = [(0.5, -0.3), (-0.5, 0.3), (0.9, 0.8), (-0.9, -0.8), (0.8, 0.97), (-0.8, -0.97)]


def _lags(likelihood: Likelihood) -> tuple[int, int, int]:
    """The orders p and q, and the place in a point of the first of their coordinates."""
    model: Any = likelihood.spec.dynamics
    return model.orders[0], model.orders[1], len(likelihood.spec.coefficients)


@functools.lru_cache(maxsize=32)
def _spread(likelihood: Likelihood, count: int) -> Floats:
    """Starts that ignore the data: set pairs of first partial correlations, then random points."""
    names = likelihood.space.names
    starts = [{"kappa_ar_1": a, "kappa_ma_1": b} for a, b in _FIRST_PAIRS] + [
        {name: 1.9 * u - 0.95 for name, u in zip(names, row, strict=True) if "kappa" in name}
        for row in uniforms(Streams(digest("starts"), range(count)), len(names))
    ]
    return likelihood.space.points(starts[:count])


def _yule_walker(likelihood: Likelihood, sample: Sample) -> Floats:
    """The Yule-Walker start for the AR part, with small MA terms so that no roots cancel."""
    p, _, first = _lags(likelihood)
    products = functools.partial(lagged_products, lags=p)
    gammas = Ragged(sample.data[..., -1:], sample.lengths).map(products)[..., 0, 0].T
    kappas, variances = levinson.from_autocovariances(list(gammas))
    slight = likelihood.space.points([{f"kappa_{part}_1": 0.1 for part in PARTS[1::2]}])
    points = np.tile(slight, (len(sample.data), 1))
    for i, kappa in enumerate(kappas):
        points[:, first + i] = kappa
    points[:, -1] = log_of(variances[-1] / variances[0])
    return points


def _hannan_rissanen(likelihood: Likelihood, sample: Sample, points: Floats) -> Floats:
    """The Hannan-Rissanen start: regress y on its lags and on a long autoregression's residuals."""
    (p, q, first), points = _lags(likelihood), points.copy()

    def partials(y: Floats) -> Floats:
        v = aligned([*lagged(y, 2 * q), y])
        b = regress(aligned([*lagged(y, p), *lagged(regress(v).residuals(v), q), y])).coefficients
        kappas = levinson.partials([*b[:, :p, 0].T]) + levinson.partials([*-b[:, p:, 0].T])
        return np.clip(np.nan_to_num(kappas).T, -0.98, 0.98)

    if q and len(rows := np.flatnonzero(sample.lengths > 4 * (p + 2 * q))):
        ys = Ragged(sample.data[rows, :, -1:], sample.lengths[rows])
        points[rows, first : first + p + q] = ys.map(partials)
    return points


def _across_the_edge(likelihood: Likelihood, points: Floats) -> list[Floats]:
    """Two restarts: with the MA roots moved away from the unit circle, and with one put on it."""
    is_ma = np.array(["ma_" in name and "kappa" in name for name in likelihood.space.names])
    nearest = np.arange(len(is_ma)) == np.abs(points * is_ma).argmax(axis=1)[:, None]
    on_the_edge = np.where(nearest & is_ma, np.sign(points), points)
    return [np.where(is_ma, 0.9 * points, points), on_the_edge]


def _cycles(likelihood: Likelihood, points: Floats, count: int) -> Iterator[Floats]:
    """Starts whose AR and MA parts have nearly cancelling complex roots, at evenly spread
    frequencies. They keep the first p − 2 AR terms of `points`."""
    p, q, first = _lags(likelihood)
    shorter = [-a for a in levinson.coefficients([*points[:, first : first + p - 2].T])]
    for cosine in portable.sine(0.25 + (np.arange(count) + 0.5) / (2 * count)):
        start = points.copy()
        for at, base, r in ((first, shorter, 0.85), (first + p, [0.0] * (q - 2), 0.9)):
            both = polynomials.times(base, [-2 * r * cosine, r * r], 1)
            for i, kappa in enumerate(levinson.partials([-x for x in both])):
                start[:, at + i] = kappa
        yield start


def _is_clear(likelihood: Likelihood, sample: Sample, found: Maximum) -> Bools:
    """Whether each maximum is so clear that no higher one is to be expected.

    Other maxima arise where the model explains little, where its roots nearly cancel, where an MA
    root could be on the unit circle, and where it is the wrong model. The checks rule those out in
    turn. Their thresholds come from fitting series from ARMA models that were drawn at random.
    """
    (p, q, first), points = _lags(likelihood), found.point
    gain = found.value - likelihood.at(np.zeros_like(points)[:, None], sample)[:, 0]
    outer = likelihood.objective.outer(sample.inputs(points), sample.rows)
    with np.errstate(all="ignore"):
        variances = diagonal(inverse_information(-outer, np.zeros(points.shape, bool)))
        se, kappas = np.sqrt(variances[:, first : first + p + q]), points[:, first : first + p + q]
        variance, error = np.moveaxis(likelihood.filter(points, sample).by_date.values, 2, 0)
        z = Ragged(error / np.sqrt(variance), sample.lengths)
    residuals = z._replace(values=z.padded(0.0))
    is_inside = (1 - abs(kappas) > 5.5 * se)[:, p:].all(axis=1)
    is_sharp = found.converged & (gain > 20) & (se < 0.15).all(axis=1) & is_inside
    return is_sharp & (ljung_box(residuals, 8, False) < 15) & (ljung_box(residuals, 24, False) < 42)


def _from_others(optimum: Optimum, starts: int, first: Floats) -> Maximum:
    """Improve on the search from `first`: by Hannan-Rissanen, other starts, `_across_the_edge`."""
    likelihood, sample, so_far = optimum
    cycles = (starts - 1) // 2 if min(_lags(likelihood)[:2]) >= 2 else 0
    regressed = _hannan_rissanen(likelihood, sample, first)
    spread = _spread(likelihood, starts - 1 - cycles)
    cyclical = _cycles(likelihood, first, cycles) if cycles else ()
    points = [regressed, *(np.broadcast_to(each, first.shape) for each in spread), *cyclical]
    found = Maximum.side_by_side(so_far, likelihood.maximise_from_each(np.array(points), sample))
    beside = np.array(_across_the_edge(likelihood, highest(found).point))
    return highest(Maximum.side_by_side(found, likelihood.maximise_from_each(beside, sample)))


def _from_starts(
    likelihood: Likelihood, sample: Sample, starts: int, stop_if_clear: bool = False
) -> Maximum:
    first = _yule_walker(likelihood, sample)
    found = likelihood.maximise(first, sample)
    if starts > 1:
        doubtful = np.ones(len(first), bool)
        if stop_if_clear:
            doubtful = ~_is_clear(likelihood, sample, found)
        optimum = Optimum(likelihood, sample, found)
        optimum.redo(doubtful, lambda own, rows: _from_others(own, starts, first[rows]))
    return found


def search(likelihood: Likelihood, sample: Sample, starts: int, stop_if_clear: bool) -> Maximum:
    """Maximise the likelihood. Where that fails, try more starts, and restart where each stalled.

    Near a unit root the likelihood is a narrow ridge, which can spoil the optimiser's estimate of
    its curvature.
    """
    found = _from_starts(likelihood, sample, starts, stop_if_clear)

    def again(lost: Optimum, _: RowNumbers) -> Maximum:
        more = _from_starts(likelihood, lost.sample, starts + _MORE)
        ends = Maximum.side_by_side(lost.found, more).point.swapaxes(0, 1)
        return highest(likelihood.maximise_from_each(ends, lost.sample))

    Optimum(likelihood, sample, found).redo(~found.converged & ~sample.singular, again)
    return found
