"""Where to start. An ARMA likelihood has a ridge wherever an AR and an MA root cancel, with peaks
along it, and often another peak where an MA root is on the unit circle."""

import functools
from typing import Any

import numpy as np

from volsim.inference import levinson
from volsim.models.arima.polynomials import PARTS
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


def search(likelihood: Likelihood, sample: Sample, starts: int) -> Maximum:
    first = likelihood.climb(_yule_walker(likelihood, sample), sample)
    if starts == 1:
        return first
    others = likelihood.climb_from_each(_spread(likelihood, starts - 1), sample)
    pairs = zip(first, others, strict=True)
    return highest(Maximum._make(np.concatenate([a[:, None], b], axis=1) for a, b in pairs))
