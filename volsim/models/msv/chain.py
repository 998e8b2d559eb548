"""The MCMC sampler of msv: the order of a sweep, and what is kept.

Given the other series, εᵢₜ is normal with the precision Pᵢᵢ, where P = R⁻¹. So with y scaled by
√Pᵢᵢ, series i has the likelihood of sv with the pull cₜ = Σⱼ Pᵢⱼεⱼₜ/√Pᵢᵢ over the others. A sweep
gives each series in turn the steps of that sampler, all on the exact likelihood, and then updates
R. The error of a missing return is integrated out in its own series' turn, and drawn afterwards.

Given the errors ε, whose cross-products are E = Σ εε', the correlation matrix has the density

    p(R | ε) ∝ p(R) |R|^(−n/2) exp(−½ tr R⁻¹E)

`update_each` moves one correlation at a time by random-walk Metropolis, and serves for any priors.
`update_with_levels` moves them all, together with the level of every log variance.
"""

from math import inf, isnan
from typing import NamedTuple

import numpy as np

from volsim.core.mcmc import Schedule
from volsim.core.priors import Bounded, Positive, log_bounded
from volsim.inference import metropolis
from volsim.inference.paths import Trace, trace_path
from volsim.models.sv.chain import begin, interweave
from volsim.models.sv.model import Free, SvModel, SvSeries, Theta, Workspace, is_seen, standardised
from volsim.numerics import Floats, entry, routine, special, streams
from volsim.numerics.arrays import Matrix, Vector, any_length, as_lanes, empty, gather
from volsim.numerics.lanes import Lanes, any_lane, fma, lanes, mask, sqrt, where
from volsim.numerics.linalg import column_dot, factorise, invert, symmetric_times
from volsim.numerics.streams import States, Stream

_STEPS = 3  # for one correlation, which cost nothing that grows with the series
KEPT = ("mu", "phi", "sigma", "next_h")


class MsvPriors(NamedTuple):
    shapes: Floats  # (series, series, the fields of `Bounded`)
    fixed: Floats  # (series, series), with NaN where a correlation is sampled


@routine
def _log_prior(priors: MsvPriors, i: int, j: int, r: Lanes) -> Lanes:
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
def update_each(priors: MsvPriors, r: Matrix, products: Matrix, n: int, stream: Stream) -> None:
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
                new = fma(size, streams.normal_pair(stream)[0], r[i, j])
                there = _gain(*entries, n, new - first) + _log_prior(priors, i, j, new)
                accepted = streams.log_uniform(stream) < there - here
                r[i, j], here = where(accepted, new, r[i, j]), where(accepted, there, here)


@routine
def _inverse_wishart_root(products: Matrix, n: int, stream: Stream) -> Matrix:
    """The lower-triangular T of a draw TT' from IW(n, E), by Bartlett's decomposition.

    With E = LL', it solves TB = L for a lower-triangular B whose B'B is Wishart(n, I).
    """
    k = products.rows
    root, b = empty(k, k), empty(k, k)
    for i in range(k):
        b[i, i] = sqrt(2 * streams.gamma_variate(stream, lanes(0.5 * (n - k + i + 1))))
        for j in range(i + 1):
            root[i, j] = products[i, j]
        for j in range(i):
            b[i, j] = streams.normal_pair(stream)[0]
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
def _log_weight(priors: MsvPriors, r: Matrix) -> Lanes:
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
    priors: MsvPriors, r: Matrix, given: tuple[Matrix, int, Matrix], always: bool, stream: Stream
) -> Vector:
    """Propose a covariance Σ of ε from its inverse Wishart likelihood, as in marginal augmentation.

    Σ scaled to a unit diagonal is the new R, and log Σᵢᵢ is a shift of μᵢ and of the whole path hᵢ.
    `given` is E, n, and for each μ its gap from the prior's mean and that prior's precision.
    Returns the shifts, which are zero in a lane that refused them.
    """
    (products, n, levels), k = given, r.rows
    root = _inverse_wishart_root(products, n, stream)
    new, shifts, log_odds = empty(k, k), empty(k), lanes(0.0)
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
    accepted = (streams.log_uniform(stream) < log_odds) | (mask(always) & (log_odds > -inf))
    for i in range(k):
        shifts[i] = where(accepted, shifts[i], 0.0)
        for j in range(i):
            r[i, j] = where(accepted, new[i, j], r[i, j])
    return shifts


class MsvInputs(NamedTuple):
    y: Floats  # (series, datasets, n), with NaN where a return is missing
    stationary: bool
    fixed: Floats  # a row for each series, as `begin` takes it
    priors: Floats  # likewise: the mean and precision of μ, φ's `Bounded` and σ²'s `Positive`
    of_pairs: MsvPriors
    moves_levels: bool  # whether every μ and every correlation is sampled
    states: States


class MsvOutputs(NamedTuple):
    own: Floats  # (series × KEPT, draws, lanes)
    correlations: Floats  # (`all_pairs`, draws, lanes)
    acceptance: Floats
    sums: Floats  # each series' `Trace.sums`


class _Margin(NamedTuple):
    series: SvSeries  # its y is the returns scaled by √Pᵢᵢ, in a vector that all the series share
    returns: Vector
    theta: Vector  # μ, φ and σ


@routine
def _margin(inputs: MsvInputs, i: int, y: Vector, workspace: Workspace, stream: Stream) -> _Margin:
    fixed, p, returns, values = inputs.fixed[i], inputs.priors[i], empty(y.rows), any_length(3)
    free = Free(isnan(fixed[0]), isnan(fixed[1]), isnan(fixed[2]), False, False)
    phi, sigma2 = Bounded(p[2], p[3], p[4], p[5], p[6]), Positive(p[7], p[8], p[9])
    flat, unused = Bounded(1.0, 1.0, 0.0, 0.0, 1.0), Positive(0.0, 0.0, 0.0)
    model = SvModel(inputs.stationary, False, False, free, p[0], p[1], phi, sigma2, flat, unused)
    gather(inputs.y[i], 0, returns)
    series, theta, _ = begin(model, returns, fixed, y, workspace, stream)
    values[0], values[1], values[2] = theta.mu, theta.phi, theta.sigma
    return _Margin(series, returns, values)


@routine
def _margins(inputs: MsvInputs, n: int, stream: Stream) -> list[_Margin]:
    """Apart, since in a function with a comprehension numba drops stores such as a.b[i] = x."""
    y, workspace = empty(n), (empty(n + 1, 3), empty(n + 1), empty(n + 1))
    return [_margin(inputs, i, y, workspace, stream) for i in range(len(inputs.y))]


@routine
def _given_the_others(own: _Margin, i: int, p: Matrix, errors: Matrix, pull: Vector) -> None:
    y, scale = own.series.y, sqrt(p[i, i])
    for t in range(y.rows):
        total = lanes(0.0)
        for j in range(p.rows):
            total = total if j == i else fma(p[i, j], errors[t, j], total)
        y[t], pull[t] = own.returns[t] * scale, total * (1 / scale)


@routine
def _set_errors(own: _Margin, i: int, p: Matrix, errors: Matrix, pull: Vector) -> None:
    y, h, stream = own.returns, own.series.h, own.series.stream
    for t in range(errors.rows):
        errors[t, i], is_missing = standardised(y[t], h[t]), ~is_seen(y[t])
        if any_lane(is_missing):
            drawn = (streams.normal_pair(stream, is_missing)[0] - pull[t]) / sqrt(p[i, i])
            errors[t, i] = where(is_missing, drawn, errors[t, i])


@routine
def _update_correlations(
    inputs: MsvInputs, each: list[_Margin], r: Matrix, errors: Matrix, is_first: bool
) -> None:
    k, n, stream = r.rows, errors.rows, each[0].series.stream
    products, levels = empty(k, k), empty(k, np.intp(2))
    for i, (series, _, theta) in enumerate(each):
        levels[i, 0], levels[i, 1] = theta[0] - series.model.mu_mean, series.model.mu_precision
        for j in range(i + 1):
            products[i, j] = column_dot(errors, i, j)
    update_each(inputs.of_pairs, r, products, n, stream)
    if inputs.moves_levels:
        shifts = update_with_levels(inputs.of_pairs, r, (products, n, levels), is_first, stream)
        for i, (series, _, theta) in enumerate(each):
            h, shrink = series.h, special.exp(-0.5 * shifts[i])
            theta[0] += shifts[i]
            h[n] += shifts[i]
            for t in range(n):
                h[t] += shifts[i]
                errors[t, i] *= shrink


@routine
def _record(each: list[_Margin], r: Matrix, out: MsvOutputs, slot: int) -> None:
    kept, pairs, at = as_lanes(out.own), as_lanes(out.correlations), 0
    for i, own in enumerate(each):
        for row in range(3):
            kept[len(KEPT) * i + row, slot] = own.theta[row]
        kept[len(KEPT) * i + 3, slot] = own.series.h[own.returns.rows]
        trace_path(Trace(out.sums[i], out.own[:0]), own.series.h, slot)
        for j in range(i + 1, r.rows):
            pairs[at, slot], at = r[j, i], at + 1


@entry
def sample(inputs: MsvInputs, schedule: Schedule, out: MsvOutputs) -> None:
    (k, _, n), stream = inputs.y.shape, streams.open_stream(inputs.states, 0)
    each, r, errors, pull = _margins(inputs, n, stream), empty(k, k), empty(n, k), empty(n)
    for i, own in enumerate(each):
        for j in range(i + 1):
            r[i, j] = 0.0 if isnan(inputs.of_pairs.fixed[i, j]) else inputs.of_pairs.fixed[i, j]
        for t in range(n):
            errors[t, i] = standardised(own.returns[t], own.series.h[t])

    accepts = lanes(0.0)
    for step in range(-schedule.burn_in, schedule.draws * schedule.thin):
        sweep = step + schedule.burn_in
        rate, (p, _) = metropolis.learning_rate(sweep) if step < 0 else 0.0, invert(r)
        for i, own in enumerate(each):
            _given_the_others(own, i, p, errors, pull)
            theta = Theta(own.theta[0], own.theta[1], own.theta[2], lanes(0.0))
            theta, accepted = interweave(own.series, theta, sweep, rate, pull)
            own.theta[0], own.theta[1], own.theta[2] = theta.mu, theta.phi, theta.sigma
            _set_errors(own, i, p, errors, pull)
            accepts += accepted if step >= 0 else lanes(0.0)
        _update_correlations(inputs, each, r, errors, sweep == 0)
        if step >= 0 and (step + 1) % schedule.thin == 0:
            _record(each, r, out, step // schedule.thin)
    as_lanes(out.acceptance)[0] = accepts / (k * schedule.draws * schedule.thin)
