"""Least squares for a VAR, and reduced-rank regression for an error-correction model.

A VAR is

    yₜ = deterministic terms + A₁yₜ₋₁ + … + Aₚyₜ₋ₚ + εₜ

The responses are Φₕ = Σⱼ AⱼΦₕ₋ⱼ with Φ₀ = I, or ΦₕP for orthogonal shocks, where P is the Cholesky
factor of ε's covariance. Their standard errors are by the delta method (Lütkepohl 1990).

Johansen's (1988, 1991) reduced-rank regression for the error-correction model

    Δyₜ = αβ'yₜ₋₁ + Γ₁Δyₜ₋₁ + … + deterministic terms + εₜ

Let λ₁ ≥ λ₂ ≥ … be the squared canonical correlations of Δyₜ and yₜ₋₁, given the short-run terms.
Their vectors estimate β. For the null of rank r, the trace statistic is −T Σ log(1 − λᵢ) over i >
r, and the maximum-eigenvalue statistic is the first term of that sum.
"""

import csv
import functools
from pathlib import Path
from typing import NamedTuple

import numpy as np

from volsim.core.autoregressive import Fitted, aligned, lagged, regress, terms
from volsim.core.burn_in import largest_root
from volsim.core.estimates import Estimates, plain_table
from volsim.inference.asymptotic import normal_table
from volsim.inference.criteria import criteria
from volsim.numerics import Floats, dense
from volsim.numerics.elementwise import normal_below


def fit(y: Floats, count: int, lags: int) -> Fitted:
    """Fit a VAR with `count` deterministic terms by least squares."""
    return regress(aligned([terms(count, y), *lagged(y, lags), y]), y.shape[2])


def by_lag(coefficients: Floats, lags: int) -> Floats:
    """The lag matrices, as (datasets, lags, equation, series), from the coefficients' last rows."""
    count, k, g = coefficients.shape
    return dense.transposed(coefficients[:, k - lags * g :].reshape(count, lags, g, g))


def responses(a: Floats, impact: Floats, steps: int) -> Floats:
    """Impulse responses as (datasets, steps + 1, series, shock), equal to `impact` at step 0."""
    count, g, _ = impact.shape
    impulses = np.zeros((count * g, steps + 1, g))
    impulses[:, 0] = dense.transposed(impact).reshape(-1, g)
    paths = dense.propagate(np.repeat(a, g, axis=0), impulses)
    return paths.reshape(count, g, steps + 1, g).transpose(0, 2, 3, 1)


def _inner_products(vectors: Floats) -> Floats:
    """Inner products between steps, for each series: (datasets, series, steps, steps)."""
    rows = vectors.swapaxes(1, 2)
    return dense.product(rows, dense.transposed(rows))


def _response_table(found: Fitted, lags: int, steps: int, orthogonal: bool) -> Floats:
    """The impulse responses, with standard errors by the delta method (Lütkepohl 1990).

    With Φ the plain responses and Θ those wanted, dΘₕ = Σₘ Φₘ dA Wₕ₋₁₋ₘ, where Wₛ stacks Θₛ, Θₛ₋₁
    and so on. The Cholesky factor's own error is independent of that.
    """
    a, root = by_lag(found.coefficients, lags), dense.transposed(found.rest)
    root, (count, _, g, _) = root / np.sqrt(found.rows - found.k), a.shape
    shocked = responses(a, root, steps)
    theta = shocked if orthogonal else responses(a, np.broadcast_to(np.eye(g), root.shape), steps)
    padded = np.concatenate([np.zeros((count, lags, g, g)), theta], axis=1)
    w = padded[:, np.arange(steps)[:, None] + lags - np.arange(lags)]
    spread = found.spread[:, None, found.k - lags * g :]
    stacked = dense.transposed(w.reshape(count, steps, lags * g, g))
    right = _inner_products(dense.product(stacked, spread))
    left, variances = _inner_products(shocked[:, :-1]), np.zeros(theta.shape)
    for h in range(1, steps + 1):
        pairs = left[:, :, None, :h, :h] * right[:, None, :, h - 1 :: -1, h - 1 :: -1]
        variances[:, h] = dense.total(pairs.reshape(count, g, g, -1))
    if orthogonal:
        squares = np.square(theta)
        variances += (squares[..., ::-1].cumsum(axis=3)[..., ::-1] - squares / 2) / found.rows
    return normal_table(theta, variances)


def covariance_table(sigma: Floats, rows: int) -> Floats:
    """The innovations' covariances, with standard errors that assume normality."""
    i, j = np.tril_indices(sigma.shape[1])
    sd = np.sqrt(dense.diagonal(sigma))
    correlations = sigma[:, i, j] / (units := sd[:, i] * sd[:, j])
    table = normal_table(correlations, (1 + np.square(correlations)) / rows, False)
    return table * units[..., None]


def estimates(
    y: Floats, lags: int, count: int, most: int, steps: int, orthogonal: bool
) -> Estimates:
    """The table of a VAR with `lags` lags. Further lags, up to `most`, are reported as zero."""
    found, g = fit(y, count, lags), y.shape[2]
    b, variances = found.coefficients, found.variances(found.rows - found.k)
    parts = [
        normal_table(b[:, :count], variances[:, :count]),
        normal_table(by_lag(b, lags), by_lag(variances, lags)),
        plain_table(np.zeros((len(y), (most - lags) * g * g))),
        covariance_table(found.covariance(found.rows - found.k), found.rows),
        *([_response_table(found, lags, steps, orthogonal)] if steps else []),
        plain_table(criteria(found.loglik, found.k * g + g * (g + 1) // 2, found.rows)),
    ]
    warnings = {"nonstationary": largest_root(by_lag(b, lags)) >= 1}
    return Estimates(np.concatenate(parts, axis=1), {"singular": found.singular}, warnings)


class Canonical(NamedTuple):
    whole: Fitted  # the regression of Δy on the short-run terms and then the levels
    short: int  # the number of short-run terms
    odds: Floats  # λ/(1 − λ) for each squared canonical correlation, from the largest down
    vectors: Floats  # the canonical vectors of the levels, as columns


def canonical(y: Floats, count: int, lags: int, restricted: bool) -> Canonical:
    """The canonical correlations. If `restricted`, the last deterministic term joins the levels."""
    g, change, deterministic = y.shape[2], np.diff(y, axis=1), terms(count, y)
    free = count - restricted
    levels = [y[:, :-1], deterministic[:, :-1, free:]]
    whole = regress(aligned([deterministic[..., :free], *lagged(change, lags), *levels, change]), g)
    own = slice(free + lags * g, whole.k)
    explained = dense.product(whole.r[:, own, whole.k :], dense.inverse(whole.rest))
    odds, vectors = dense.eigen(dense.product(explained, dense.transposed(explained)))
    vectors = dense.product(dense.inverse(whole.r[:, own, own]), vectors)
    return Canonical(whole, own.start, np.maximum(odds[:, :g], 0), vectors)


@functools.cache
def limits() -> tuple[list[float], dict[tuple[str, str, int], list[float]]]:
    """Normal scores, and the limiting quantiles at them by case, statistic and number of walks.

    `python -m tests.published.johansen_limits` prints the file, from 200,000 replicates.
    """
    text = Path(__file__).with_name("johansen_limits.csv").read_text()
    head, *rows = csv.reader(text.splitlines())
    quantiles = {(case, name, int(walks)): [*map(float, x)] for case, name, walks, *x in rows}
    return [*map(float, head[3:])], quantiles


def p_values(statistics: Floats, quantiles: list[float]) -> Floats:
    """Asymptotic p-values, interpolating the probit, which is nearly linear in the fourth root."""
    x, knots = np.sqrt(np.sqrt(statistics)), np.sqrt(np.sqrt(quantiles))
    i, (probits, _) = np.clip(knots.searchsorted(x), 1, len(knots) - 1), limits()
    slopes = np.diff(probits) / np.diff(knots)
    return normal_below(-(np.take(probits, i) + slopes[i - 1] * (x - knots[i])))


def _normalised(vectors: Floats) -> Floats:
    """Normalise the cointegrating vectors so that their first rows are the identity matrix."""
    rank = vectors.shape[2]
    r = dense.triangle(dense.transposed(vectors))[0]
    return dense.transposed(dense.product(dense.inverse(r[:, :rank, :rank]), r[:, :rank]))


def error_correction(found: Canonical, rank: int, lags: int) -> Estimates:
    """The VECM's estimates. Given β they are least squares, on R in place of the data."""
    whole, short = found.whole, found.short
    beta, rows, g = _normalised(found.vectors[..., :rank]), whole.rows, whole.rest.shape[1]
    free = short - lags * g
    relations = dense.product(whole.r[..., short : whole.k], beta)
    v = np.concatenate([whole.r[..., :short], relations, whole.r[..., whole.k :]], axis=2)
    given = regress(v, g)._replace(rows=rows)
    b, variances = given.coefficients, given.variances(rows)

    # The free rows of β have covariance (their levels' cross-products)⁻¹ ⊗ (α'Σ⁻¹α)⁻¹.
    levels = dense.triangle(whole.r[:, short : whole.k, short + rank : whole.k])[0]
    standardised = dense.product(b[:, short:], dense.inverse(given.rest))
    loadings = dense.triangle(dense.transposed(standardised))[0]
    down, across = (dense.total(np.square(dense.inverse(r))) for r in (levels, loadings))

    # The deterministic terms absorb αβ' times the levels' own trends, and so share β's error.
    inverted = dense.inverse(whole.r[:, :short, :short])
    trends = dense.product(inverted, whole.r[:, :short, short + rank : whole.k])
    reach = dense.total(np.square(dense.product(trends[:, :free], dense.inverse(levels))))
    weighted = dense.product(dense.transposed(b[:, short:]), dense.inverse(loadings))
    pull = dense.total(np.square(weighted))
    variances[:, :free] += reach[..., None] * pull[:, None] / rows
    size = given.k * g + beta[0, rank:].size + g * (g + 1) // 2
    parts = [
        normal_table(dense.transposed(b[:, short:]), dense.transposed(variances[:, short:])),
        normal_table(beta[:, rank:], down[..., None] * across[:, None] / rows),
        normal_table(b[:, :free], variances[:, :free]),
        normal_table(by_lag(b[:, :short], lags), by_lag(variances[:, :short], lags)),
        covariance_table(given.covariance(rows), rows),
        plain_table(criteria(given.loglik, size, rows)),
    ]
    return Estimates(np.concatenate(parts, axis=1), {"singular": whole.singular})
