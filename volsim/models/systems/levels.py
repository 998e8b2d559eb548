"""A VAR in levels, from the named parameters of a VAR or of an error-correction model."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from volsim.core.autoregressive import aligned, lagged, terms
from volsim.core.estimates import Estimates, plain_table
from volsim.core.regression.restricted import maximise
from volsim.inference.criteria import criteria
from volsim.numerics import Floats
from volsim.numerics.portable import LOG_2PI
from volsim.numerics.recursions.terms import Number, add_up, dot, log

Matrix = list[list[Number]]


class Levels(NamedTuple):
    """yₜ = const + trend·t + Σ Aⱼyₜ₋ⱼ + εₜ."""

    const: list[Number]
    trend: list[Number]
    by_lag: list[Matrix]
    covariance: Matrix


def _matrix(values: Mapping[str, Number], name: str, rows: int, columns: int) -> Matrix:
    return [
        [values.get(f"{name}_{i + 1}_{j + 1}", 0.0) for j in range(columns)] for i in range(rows)
    ]


def _vector(values: Mapping[str, Number], name: str, count: int) -> list[Number]:
    return [values.get(f"{name}_{i + 1}", 0.0) for i in range(count)]


def of_var(values: Mapping[str, Number], g: int, lags: int) -> Levels:
    lower = _matrix(values, "covariance", g, g)
    by_lag = [_matrix(values, f"ar_{lag + 1}", g, g) for lag in range(lags)]
    covariance = [[lower[max(i, j)][min(i, j)] for j in range(g)] for i in range(g)]
    return Levels(_vector(values, "const", g), _vector(values, "trend", g), by_lag, covariance)


def of_vecm(values: Mapping[str, Number], g: int, rank: int, lags: int) -> Levels:
    """With Γ₀ = −I − αβ' and Γ zero beyond its lags, Aⱼ = Γⱼ − Γⱼ₋₁."""
    own, alpha = of_var(values, g, 0), _matrix(values, "alpha", g, rank)
    ones = {f"beta_{r}_{r}": 1.0 for r in range(1, rank + 1)}
    beta = _matrix({**values, **ones}, "beta", g, rank)
    gammas = [[[-dot(alpha[i], beta[j]) - (i == j) for j in range(g)] for i in range(g)]]
    gammas += [_matrix(values, f"gamma_{lag + 1}", g, g) for lag in range(lags + 1)]
    by_lag = [
        [[gammas[lag + 1][i][j] - gammas[lag][i][j] for j in range(g)] for i in range(g)]
        for lag in range(lags + 1)
    ]
    # A restricted trend enters with the lagged levels, and so at t − 1.
    const = [dot(row, _vector(values, "beta_const", rank)) for row in alpha]
    trend = [dot(row, _vector(values, "beta_trend", rank)) for row in alpha]
    intercepts = [own.const[i] + const[i] - trend[i] for i in range(g)]
    return Levels(intercepts, [own.trend[i] + trend[i] for i in range(g)], by_lag, own.covariance)


def indexed(name: str, *axes: int | range) -> list[str]:
    """The names name_i_j…, over all the axes. An axis given as a count is numbered from 1."""
    ranges = (range(1, axis + 1) if isinstance(axis, int) else axis for axis in axes)
    return ["_".join(map(str, (name, *index))) for index in itertools.product(*ranges)]


def by_name(name: str, values: Floats) -> dict[str, float]:
    return dict(zip(indexed(name, *values.shape), values.ravel().tolist(), strict=True))


def covariances(series: int) -> list[str]:
    """The names of the covariance matrix's lower triangle, row by row."""
    return [f"covariance_{i}_{j}" for i in range(1, series + 1) for j in range(1, i + 1)]


@dataclass(frozen=True)
class _LogDensity:
    """The log density of a row of t, the lags of the levels, and the levels."""

    series: int
    rank: int
    lags: int

    def __call__(self, values: Mapping[str, Number], row: Sequence[Number]) -> Number:
        g, model = self.series, of_vecm(values, self.series, self.rank, self.lags)
        t, past, now = row[0], row[1:-g], row[-g:]
        lagged = ([x for lag in model.by_lag for x in lag[i]] for i in range(g))
        each = zip(now, model.const, model.trend, lagged, strict=True)
        errors = [y - const - trend * t - dot(weights, past) for y, const, trend, weights in each]
        # Eliminate one series at a time, which leaves each error given those before it.
        sigma, parts = [list(each) for each in model.covariance], []
        for i in range(g):
            parts.append(LOG_2PI + log(sigma[i][i]) + errors[i] * errors[i] / sigma[i][i])
            for j in range(i + 1, g):
                slope = sigma[j][i] / sigma[i][i]
                errors[j] -= slope * errors[i]
                sigma[j] = [x - slope * y for x, y in zip(sigma[j], sigma[i], strict=True)]
        return -0.5 * add_up(parts)


def error_correction(
    y: Floats, rank: int, lags: int, names: list[str], fixed: Mapping[str, float], free: Estimates
) -> Estimates:
    """Search from the unrestricted estimates `free`, or from those with larger variances."""
    data = aligned([terms(2, y)[..., 1:], *lagged(y, lags + 1), y])
    places = [name.split("_") for name in names]
    is_variance = np.array([x[0] == "covariance" and x[1] == x[2] for x in places])
    point = free.table[:, : len(names), 0]
    starts = np.array([np.where(is_variance, size * point, point) for size in (1, 3, 30, 1000)])
    found = maximise(_LogDensity(y.shape[2], rank, lags), names, fixed, starts, data)
    scores = criteria(found.table[:, -1, 0], len(names) - len(fixed), data.shape[1])
    table = np.concatenate([found.table[:, :-1], plain_table(scores)], axis=1)
    table[:, [i for i, x in enumerate(places) if x[0] == "covariance"], -1] = np.nan
    return Estimates(table, {**free.failures, **found.failures})
