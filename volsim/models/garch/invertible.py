"""Estimate EGARCH again, where α ≥ |γ| and β ≥ 0, if its first maximum cannot be trusted.

No error can then lower the variance by more than a fixed factor, so the filter cannot collapse and
then explode (Straumann and Mikosch 2006; Wintenberger 2013). This search moves along α + γ and
α − γ of the first lag, in the places of α and γ.
"""

from dataclasses import replace

import numpy as np

from volsim.core.observation_driven import peaks
from volsim.core.observation_driven.likelihood import Likelihood, Table, likelihood_of
from volsim.core.observation_driven.peaks import Optimum, RowNumbers
from volsim.core.parameters import POSITIVE, Space
from volsim.inference.asymptotic import Covariance
from volsim.models.garch.equations.base import VarianceEquation
from volsim.models.garch.equations.egarch import Egarch
from volsim.numerics import Bools, Floats
from volsim.numerics.recursions.objective import Maximum
from volsim.numerics.recursions.terms import Number

_PAIR = ("alpha_1", "gamma_1")
_STARTS = [(0.0, 0.1, 0.98), (0.05, 0.25, 0.9), (0.2, 0.05, 0.9), (0.1, 0.1, 0.3)]  # and β


def _coordinates(equation: VarianceEquation, space: Space) -> dict[str, Number]:
    bounds = dict.fromkeys(_PAIR, POSITIVE) | {"beta_1": (0.0, float(equation.garch_lags))}
    each = (replace(x, bounds=bounds.get(x.name, x.bounds)) for x in equation.own_parameters())
    values = {x.name: space.add(x) for x in each}
    rises, falls = (values[name] for name in _PAIR)
    return values | {"alpha_1": (rises + falls) / 2, "gamma_1": (rises - falls) / 2}


def _places(likelihood: Likelihood) -> list[int]:
    """Those of α and γ, if the model is EGARCH and both are estimated."""
    spec, names = likelihood.spec, likelihood.space.names
    applies = isinstance(spec.dynamics, Egarch) and {*_PAIR} <= {*names} - {*spec.held}
    return [names.index(name) for name in _PAIR] if applies else []


def _turned(points: Floats, places: list[int], factor: float) -> Floats:
    (a, b), found = points[:, places].T, points.copy()
    found[:, places] = factor * np.transpose([a + b, a - b])
    return found


def restrict(optimum: Optimum) -> None:
    """Replace each maximum that is not invertible, or in which only the sign of an error counts."""
    likelihood, sample, found = optimum
    if not (places := _places(likelihood)):
        return
    alpha, gamma = found.point[:, places].T
    is_unsafe = ~peaks.is_sound(*optimum) | ((alpha == 0) & (gamma != 0))

    def restricted(unsafe: Optimum, rows: RowNumbers) -> Maximum:
        narrow, own = likelihood_of(likelihood.spec, _coordinates), unsafe.sample
        named = [dict(zip((*_PAIR, "beta_1"), x, strict=True)) for x in _STARTS]
        usual = narrow.space.points(named)
        starts = [*np.repeat(usual[:, None], len(rows), 1), _turned(unsafe.found.point, places, 1)]
        ends = narrow.maximise_from_each(np.clip(starts, *narrow.box), peaks.smoothed(narrow, own))
        end = peaks.sharpen(narrow, own, peaks.best(narrow, own, ends))
        return end._replace(point=_turned(end.point, places, 0.5))

    optimum.redo(is_unsafe & ~sample.singular, restricted)


def at_the_edge(optimum: Optimum) -> Bools:
    """Whether each maximum is held by the restriction."""
    if not (places := _places(optimum.likelihood)):
        return np.zeros(len(optimum.found.point), bool)
    alpha, gamma = optimum.found.point[:, places].T
    names, is_held = optimum.likelihood.space.names, alpha == abs(gamma)
    if "beta_1" in names and "beta_1" not in optimum.likelihood.spec.held:
        is_held |= optimum.found.point[:, names.index("beta_1")] == 0
    return np.asarray(is_held)


def with_restricted(table: Table, optimum: Optimum, kind: Covariance) -> Table:
    """The table, with standard errors that take the restriction as known where it holds."""
    if len(rows := at_the_edge(optimum).nonzero()[0]):
        likelihood, sample, found = optimum.take(rows)
        points = _turned(found.point, _places(likelihood), 1)
        own = likelihood_of(likelihood.spec, _coordinates).table(points, sample, kind)
        table.singular[rows] = own.singular
        for name, values in own.rows.items():
            table.rows[name][rows] = values
    return table
