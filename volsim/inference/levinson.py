"""Durbin and Levinson's recursion, for numbers, arrays or terms alike.

It links an autoregression's coefficients, its partial autocorrelations κ and its autocovariances.
"""

from collections.abc import Sequence

from volsim.numerics.recursions.terms import Number, dot


def _with_one_more(a: Sequence[Number], kappa: Number) -> list[Number]:
    return [x - kappa * y for x, y in zip(a, a[::-1], strict=True)] + [kappa]


def coefficients(kappas: Sequence[Number]) -> list[Number]:
    a: list[Number] = []
    for kappa in kappas:
        a = _with_one_more(a, kappa)
    return a


def partials(coefficients: Sequence[Number]) -> list[Number]:
    """The inverse."""
    kappas, a = list[Number](), list(coefficients)
    while a:
        *rest, kappa = a
        kappas, room = [kappa, *kappas], 1 - kappa * kappa + 1e-300
        a = [(x + kappa * y) / room for x, y in zip(rest, rest[::-1], strict=True)]
    return kappas


def from_autocovariances(gammas: Sequence[Number]) -> tuple[list[Number], list[Number]]:
    """κ from lag 1, and the variance of the error of the best predictor of each order from 0."""
    a, variances, kappas = list[Number](), [gammas[0]], []
    for lag in range(1, len(gammas)):
        kappas.append((gammas[lag] - dot(a, gammas[1:lag][::-1])) / variances[-1])
        a = _with_one_more(a, kappas[-1])
        variances.append(variances[-1] * (1 - kappas[-1] * kappas[-1]))
    return kappas, variances


def autocovariances(kappas: Sequence[Number], lags: int) -> list[Number]:
    """From lag 0, for innovations of unit variance."""
    a, variance, rhos = list[Number](), 1.0, [1.0]
    for kappa in kappas:
        rhos.append(dot(a, rhos[:0:-1]) + kappa * variance)
        a, variance = _with_one_more(a, kappa), variance * (1 - kappa * kappa)
    while len(rhos) <= lags:
        rhos.append(dot(a, rhos[::-1][: len(a)]))
    return [rho / variance for rho in rhos[: lags + 1]]
