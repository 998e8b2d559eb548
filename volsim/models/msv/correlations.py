"""Update the correlation matrix R given the errors ε, whose cross-products are E = Σ εε':

    p(R | ε) ∝ p(R) |R|^(−n/2) exp(−½ tr R⁻¹E)

`update_each` moves one correlation at a time by random-walk Metropolis, and serves for any priors.
`update_with_levels` moves them all, together with the level of every log variance.
"""

from math import inf, isnan
from typing import NamedTuple

from volsim.core.priors.lanes import log_bounded
from volsim.core.priors.setting import Bounded
from volsim.numerics import Floats, routine, special
from volsim.numerics.arrays import Matrix, Vector, empty
from volsim.numerics.lanes import Lanes, fma, lanes, mask, sqrt, where
from volsim.numerics.linalg import factorise, invert, symmetric_times
from volsim.numerics.variates import Stream, gamma_variate, log_uniform, normal_pair

_STEPS = 3  # for one correlation, which cost nothing that grows with the series


class Priors(NamedTuple):
    shapes: Floats  # (series, series, the fields of `Bounded`)
    fixed: Floats  # (series, series), with NaN where a correlation is sampled


@routine
def _log_prior(priors: Priors, i: int, j: int, r: Lanes) -> Lanes:
    a, b, mean, precision, _ = priors.shapes[i, j]
    return log_bounded(Bounded(a - 1, b - 1, mean, precision, 0.0), r)


@routine
def _gain(inverse: tuple[Lanes, ...], m: tuple[Lanes, ...], n: int, change: Lanes) -> Lanes:
    """The change in the log likelihood if one correlation changes, by Woodbury's identity.

    `inverse` and `m` are the entries ii, ij and jj of R⁻¹ and of R⁻¹ER⁻¹.
    """
    grown = fma(change, inverse[1], 1.0)
    ratio = grown * grown - change * change * inverse[0] * inverse[2]  # of the determinants
    fall = change * (2 * grown * m[1] - change * (inverse[2] * m[0] + inverse[0] * m[2])) / ratio
    return where(ratio > 0, 0.5 * (fall - n * special.log(ratio)), -inf)


@routine
def update_each(priors: Priors, r: Matrix, products: Matrix, n: int, stream: Stream) -> None:
    k = r.rows
    sample, column, weighted = empty(k, k), empty(k), empty(k)
    for i in range(k):
        for j in range(i + 1):
            sample[i, j] = (products[i, j] + (i == j) * 1.0) / (n + 1)
    guide, _ = invert(sample)  # it gives the steps' sizes, which must not depend on R
    for i in range(k):
        for j in range(i):
            if not isnan(priors.fixed[i, j]):
                continue
            p, _ = invert(r)
            m = empty(2, 2)
            for at, one in enumerate((i, j)):
                for row in range(k):
                    column[row] = p[row, one]
                symmetric_times(products, column, weighted)
                m[at, 0] = m[at, 1] = 0.0
                for row in range(k):
                    m[at, 0] = fma(weighted[row], p[row, i], m[at, 0])
                    m[at, 1] = fma(weighted[row], p[row, j], m[at, 1])
            entries = (p[i, i], p[i, j], p[j, j]), (m[0, 0], m[0, 1], m[1, 1])
            information = n * fma(guide[i, i], guide[j, j], guide[i, j] * guide[i, j])
            size, first = 2.4 / sqrt(information + priors.shapes[i, j, 4]), r[i, j]
            here = _log_prior(priors, i, j, first)
            for _ in range(_STEPS):
                new = fma(size, normal_pair(stream)[0], r[i, j])
                there = _gain(*entries, n, new - first) + _log_prior(priors, i, j, new)
                accepted = log_uniform(stream) < there - here
                r[i, j], here = where(accepted, new, r[i, j]), where(accepted, there, here)


@routine
def _inverse_wishart_root(products: Matrix, n: int, stream: Stream) -> Matrix:
    """The lower-triangular T of a draw TT' from IW(n, E), by Bartlett's decomposition.

    With E = LL', it solves TB = L for a lower-triangular B whose B'B is Wishart(n, I).
    """
    k = products.rows
    root, b = empty(k, k), empty(k, k)
    for i in range(k):
        b[i, i] = sqrt(2 * gamma_variate(stream, lanes(0.5 * (n - k + i + 1))))
        for j in range(i + 1):
            root[i, j] = products[i, j]
        for j in range(i):
            b[i, j] = normal_pair(stream)[0]
    factorise(root)
    for j in range(k):
        root[j, j] = sqrt(root[j, j])
        for i in range(j + 1, k):
            root[i, j] *= root[j, j]
    for i in range(k):
        for j in range(i, -1, -1):
            for later in range(j + 1, i + 1):
                root[i, j] = fma(-root[i, later], b[later, j], root[i, j])
            root[i, j] /= b[j, j]
    return root


@routine
def _log_weight(priors: Priors, r: Matrix) -> Lanes:
    """log p(R) + (k + 1)/2 log |R|: the posterior over the proposal, apart from the priors of μ."""
    k, total = r.rows, lanes(0.0)
    factor = empty(k, k)
    for i in range(k):
        factor[i, i] = 1.0
        for j in range(i):
            factor[i, j], total = r[i, j], total + _log_prior(priors, i, j, r[i, j])
    factorise(factor)
    for i in range(k):
        total += 0.5 * (k + 1) * special.log(factor[i, i])
    return total


@routine
def update_with_levels(
    priors: Priors, r: Matrix, given: tuple[Matrix, int, Matrix], always: bool, stream: Stream
) -> Vector:
    """Propose a covariance Σ of ε from its inverse Wishart likelihood, as in marginal augmentation.

    Σ scaled to a unit diagonal is the new R, and log Σᵢᵢ is a shift of μᵢ and of the whole path hᵢ.
    `given` is E, n, and for each μ its gap from the prior's mean and that prior's precision.
    Returns the shifts, which are zero in a lane that refused them.
    """
    (products, n, levels), k = given, r.rows
    root, new, shifts, log_odds = (
        _inverse_wishart_root(products, n, stream),
        empty(k, k),
        empty(k),
        lanes(0.0),
    )
    for i in range(k):
        for j in range(i + 1):
            new[i, j] = 0.0
            for at in range(j + 1):
                new[i, j] = fma(root[i, at], root[j, at], new[i, j])
        for j in range(i):
            new[i, j] /= sqrt(new[i, i] * new[j, j])
        shifts[i] = special.log(new[i, i])
        log_odds -= levels[i, 1] * shifts[i] * fma(0.5, shifts[i], levels[i, 0])
    log_odds += _log_weight(priors, new) - _log_weight(priors, r)
    accepted = (log_uniform(stream) < log_odds) | (mask(always) & (log_odds > -inf))
    for i in range(k):
        shifts[i] = where(accepted, shifts[i], 0.0)
        for j in range(i):
            r[i, j] = where(accepted, new[i, j], r[i, j])
    return shifts
