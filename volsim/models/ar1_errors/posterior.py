"""The posterior of a regression with AR(1) errors, by Gibbs sampling and by quadrature.

With τ = 1/σ², X* the quasi-differenced regressors, and SSR(ρ) the sum of squares at the current β,
Metropolis-within-Gibbs draws

    β | ρ, τ ~ N(β̂(ρ), (τ X*'X*)⁻¹)
    p(ρ | β, τ) ∝ (1 − ρ²)^½ exp(−τ SSR(ρ)/2),   by Metropolis-Hastings
    τ | β, ρ ~ Gamma(n/2, SSR(ρ)/2)

each combined with its prior. ρ is proposed uniformly, or from a normal distribution. The chain
moves coefficients b on the orthogonalised columns.

Quadrature, on `likelihood.nodes`, takes flat priors on β and ρ, and 1/σ² on σ². With m = n − k,

    p(ρ | y) ∝ (1 − ρ²)^½ |X*'X*|^−½ SSR(ρ)^−m/2,
    σ² | ρ, y ~ IG(m/2, SSR/2),   β | σ², ρ, y ~ N(β̂(ρ), σ²(X*'X*)⁻¹),

so every posterior moment is a one-dimensional integral over ρ.
"""

from math import inf, isnan, nan
from typing import NamedTuple

from volsim.core.mcmc import Schedule
from volsim.core.priors import Bounded
from volsim.core.regression.kernels import flag, load, prior_moments, record_beta
from volsim.inference.asymptotic import ESTIMATE, SE, nan_table
from volsim.models.ar1_errors.likelihood import Sums, moments_at, moments_of, ssr_at, ssr_of
from volsim.numerics import Floats, entry, kernel, lane_count, linalg, routine, streams
from volsim.numerics.arrays import Matrix, Size, Vector, as_lanes, empty, fill, local, scatter
from volsim.numerics.elementary import exp, log, log_of_ordinary
from volsim.numerics.lanes import Lanes, Mask, fma, lanes, mask, maximum, minimum, sqrt, where
from volsim.numerics.streams import States, Stream

Inputs = tuple[Floats, int, Size, Floats, States]  # V, its shape, β's priors and the streams
Outputs = tuple[Floats, Floats, Floats]  # the draws, the acceptance rate and the singular flags


class Ar1Model(NamedTuple):
    rho: Bounded  # its prior
    shape: float  # of the inverse gamma prior of σ². Shape and scale 0 give 1/σ²
    scale: float
    fixed_rho: float  # NaN if it is sampled
    fixed_sigma2: float
    normal_proposal: bool


class Ar1State(NamedTuple):
    rho: Lanes
    log_edges: Lanes  # the function `log_edges` at this ρ
    tau: Lanes


@kernel
def log_edges(rho: Lanes, prior: Bounded) -> Lanes:
    """The log of the non-Gaussian factors of ρ's conditional density: the powers of 1 ± ρ."""
    if prior.a == prior.b:
        return (prior.a - 0.5) * log_of_ordinary((1 - rho) * (1 + rho))
    return (prior.a - 0.5) * log_of_ordinary(1 + rho) + (prior.b - 0.5) * log_of_ordinary(1 - rho)


@kernel
def draw_beta(state: Ar1State, moments: Sums, prior: Matrix, stream: Stream, b: Vector) -> None:
    precision = local(b.rows, b.rows)
    moments_at(moments, state.rho, precision)
    for i in range(b.rows):
        for j in range(i + 1):
            precision[i, j] = fma(state.tau, precision[i, j], prior[i, j])
    linalg.factorise(precision)
    streams.fill_normal(stream, b, b.rows - 1)
    linalg.draw_coefficients(precision, 1.0, b)


@kernel
def update_rho(
    state: Ar1State, ssr: Sums, model: Ar1Model, stream: Stream
) -> tuple[Ar1State, Mask]:
    """A Metropolis-Hastings step for ρ, with log density `log_edges` + slope ρ − precision ρ²/2.

    The normal proposal is the Gaussian part, which then cancels. Where it would put little mass
    inside (−1, 1), it is moved and narrowed, and cancels in part.
    """
    prior = model.rho
    precision = fma(state.tau, ssr.levels - ssr.ends, prior.precision)
    lagged_products = ssr.levels - 0.5 * (ssr.differences + ssr.ends)
    slope = fma(state.tau, lagged_products, prior.precision * prior.mean)
    if model.normal_proposal:
        own_precision = maximum(precision, 1.0)
        own_slope = minimum(maximum(slope, -own_precision), own_precision)
        rho = fma(streams.normal_pair(stream)[0], sqrt(own_precision), own_slope) / own_precision
        precision, slope = precision - own_precision, slope - own_slope
    else:
        rho = fma(2.0, streams.uniform(stream), -1.0)
    log_ratio = (rho - state.rho) * fma(-0.5 * precision, rho + state.rho, slope)
    edges = log_edges(rho, prior)
    accepted = (abs(rho) < 1) & (streams.log_uniform(stream) < log_ratio + edges - state.log_edges)
    rho, edges = where(accepted, rho, state.rho), where(accepted, edges, state.log_edges)
    return Ar1State(rho, edges, state.tau), accepted


@kernel
def draw_tau(state: Ar1State, ssr: Sums, n: int, model: Ar1Model, stream: Stream) -> Ar1State:
    rate = fma(0.5, ssr_at(ssr, state.rho), model.scale)
    gamma = streams.gamma_variate(stream, n / 2 + model.shape)
    return Ar1State(state.rho, state.log_edges, gamma / rate)


@kernel
def _start(moments: Sums, n: int, model: Ar1Model) -> Ar1State:
    """Start ρ at the OLS residuals' first autocorrelation, and σ² at SSR(ρ)/n."""
    k = moments.levels.rows - 1
    ssr = Sums(moments.levels[k, k], moments.differences[k, k], moments.ends[k, k])
    rho = 1 - 0.5 * (ssr.differences + ssr.ends) / ssr.levels
    if not isnan(model.fixed_rho):
        rho = lanes(model.fixed_rho)
    tau = n / ssr_at(ssr, rho) if isnan(model.fixed_sigma2) else lanes(1 / model.fixed_sigma2)
    return Ar1State(rho, log_edges(rho, model.rho), tau)


@entry
def sample(inputs: Inputs, model: Ar1Model, schedule: Schedule, out: Outputs) -> None:
    """Run one chain for each dataset."""
    (vs, n, size, priors, states), draws, acceptance = inputs, as_lanes(out[0]), as_lanes(out[1])
    v, stream = load(vs, 0, n), streams.open_stream(states, 0)
    base, full_rank = linalg.orthogonalise(v)
    flag(~full_rank, 0, out[2])
    moments, beta_prior = moments_of(v), prior_moments(priors, base)
    free_rho, free_sigma2 = isnan(model.fixed_rho), isnan(model.fixed_sigma2)

    state, b = _start(moments, n, model), local(size)
    accepted, accepts = mask(True), lanes(0.0)
    for i in range(-schedule.burn_in, schedule.draws * schedule.thin):
        draw_beta(state, moments, beta_prior, stream, b)
        ssr = ssr_of(moments, b)
        if free_rho:
            state, accepted = update_rho(state, ssr, model, stream)
        if free_sigma2:
            state = draw_tau(state, ssr, n, model, stream)
        if i >= 0:
            accepts += where(accepted, 1.0, 0.0)
            if (i + 1) % schedule.thin == 0:
                slot = schedule.offset + i // schedule.thin
                record_beta(b, base, draws, slot)
                if free_rho:
                    draws[size - 1, slot] = state.rho
                if free_sigma2:
                    draws[draws.rows - 1, slot] = 1 / state.tau
    acceptance[0] = accepts / (schedule.draws * schedule.thin)


@routine
def _given_rho(
    moments: Sums, ols: Matrix, m: int, size: Size, rho: Lanes, out: tuple[Vector, Vector]
) -> Lanes:
    """log p(ρ | y) up to a constant. Fills in the mean and variance of (β, ρ, σ²) given ρ."""
    k, factor, b, diagonal = size - 1, local(size, size), local(size), local(size)
    moments_at(moments, rho, factor)
    linalg.factorise(factor)
    linalg.compose(ols, factor)
    linalg.least_squares(factor, b)
    linalg.inverse_diagonal(factor, k, diagonal)

    (mean, variance), sigma2 = out, factor[k, k] / (m - 2)
    log_square = log((1 - rho) * (1 + rho)) - m * log(factor[k, k] / ols[k, k])
    for i in range(k):
        mean[i], variance[i] = b[i], sigma2 * diagonal[i]
        log_square -= log(factor[i, i])
    mean[k], variance[k] = rho, 0.0
    mean[k + 1], variance[k + 1] = sigma2, 2 * sigma2 * sigma2 / (m - 4)
    return 0.5 * log_square


@routine
def _integrate(moments: Sums, ols: Matrix, m: int, size: Size, grid: Floats) -> Matrix:
    """Posterior means and sds, in one pass with weights relative to the largest density so far."""
    count = size + 1
    mean, variance, given = empty(count), empty(count), (empty(count), empty(count))
    fill(mean, 0.0)
    fill(variance, 0.0)
    mass, peak = lanes(0.0), lanes(-inf)
    for node in range(len(grid)):
        log_density = _given_rho(moments, ols, m, size, lanes(grid[node, 0]), given)
        usable = abs(log_density) < inf  # rounding can spoil a pivot at the very ends
        new_peak = maximum(peak, log_density)
        weight = grid[node, 1] * exp(log_density - new_peak)
        mass = where(usable, fma(mass, exp(peak - new_peak), weight), mass)
        peak, share = where(usable, new_peak, peak), weight / mass
        for i in range(count):
            gap = given[0][i] - mean[i]
            mixed = (1 - share) * fma(share * gap, gap, variance[i]) + share * given[1][i]
            mean[i] = where(usable, fma(share, gap, mean[i]), mean[i])
            variance[i] = where(usable, mixed, variance[i])

    table = nan_table(count)
    for i in range(count):
        table[i, ESTIMATE], table[i, SE] = where(mass > 0, mean[i], nan), sqrt(variance[i])
    table[0, SE] = nan  # the constant's variance given ρ grows as 1/(1 − ρ): it has no sd
    if m <= 4:
        table[count - 1, SE] = nan
    return table


@entry
def fit(vs: Floats, n: int, size: Size, grid: Floats, tables: Floats, singular: Floats) -> None:
    for first in range(0, len(vs), lane_count()):
        v = load(vs, first, n)
        ols, full_rank = linalg.orthogonalise(v)
        scatter(_integrate(moments_of(v), ols, n - (size - 1), size, grid), first, tables)
        flag(~full_rank, first, singular)
