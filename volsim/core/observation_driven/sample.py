"""Standardised datasets: `Sample` holds their arrays, and `Symbols` their symbolic terms.

The mean's free regressors are made orthonormal, and y is replaced by its residual on them, scaled
to unit mean square. With coefficients δ on these regressors, least squares is δ = 0, and the mean
squared residual is 1 + Σδ².
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from volsim.core import ties
from volsim.core.observation_driven.dynamics import (
    DATA_SCALE,
    MEASURE_CENTRE,
    Before,
    Filter,
    Observed,
    Row,
)
from volsim.core.observation_driven.mean import Mean
from volsim.core.parameters import Values
from volsim.core.regression.kernels import whiten
from volsim.numerics import Bools, Floats, Integers
from volsim.numerics.ragged import Lengths, Ragged
from volsim.numerics.recursions.terms import Number, Total, columns, dot, inputs

Rule = Literal["sample", "backcast", "unconditional"]
Presample = Rule | float
"""A rule for h and u² before the first date, or their value in the user's units."""

_BACKCAST = np.cumprod([1.0] + [0.94] * 74)


@dataclass(frozen=True)
class Specification:
    """Everything about a model that its compiled programs depend on."""

    mean: Mean
    dynamics: Filter
    presample: Presample
    held: tuple[str, ...] = ()  # the parameters whose values are the last of `Sample.constants`

    @functools.cached_property
    def coefficients(self) -> tuple[str, ...]:
        """The names of the mean's coefficients that are not fixed. Any constant is first."""
        return tuple(each.name for each in self.mean.free)

    @functools.cached_property
    def exogenous(self) -> tuple[str, ...]:
        """The names of the coefficients of the variance's regressors."""
        return tuple(each.name for each in self.dynamics.exogenous.values())

    @property
    def has_constant(self) -> bool:
        return self.mean.has_free_constant

    def in_units(self, values: Values, scale: Number) -> dict[str, Number]:
        """The parameters' values once the data are multiplied by `scale`, for those that change.

        It leaves out `coefficients`, which are always in the user's units.
        """
        own = {x.name: x.rescaled(values[x.name], scale) for x in self.mean.nonlinear}
        return own | self.dynamics.in_units(values, scale)


class Sample(NamedTuple):
    """Standardised datasets and the constants that undo the standardisation, a row for each."""

    data: Floats  # (datasets, dates, columns)
    constants: Floats
    singular: Bools
    ceiling: Floats  # the log density that only a spike on tied values exceeds. ∞ without ties
    lengths: Lengths
    kurtosis: Floats  # of the least-squares residuals
    tied: Floats  # the share of the dates that have the commonest value, if there is a tie

    @property
    def rows(self) -> Ragged:
        """The data, as compiled programs take them."""
        return Ragged(self.data, self.lengths)

    def take(self, rows: slice | Integers) -> "Sample":
        """Those datasets, without the dates after the longest of them."""
        trimmed = self.data[:, : self.lengths[rows].max(initial=0)]
        return Sample._make(each[rows] for each in (trimmed, *self[1:]))

    def inputs(self, points: Floats) -> Floats:
        """Append each dataset's constants to points of the shape (…, datasets, coordinates)."""
        if points.shape[:-1] == self.constants.shape[:-1]:
            return np.concatenate([points, self.constants], 1)
        *leading, k = points.shape
        whole = np.empty((*leading, k + self.constants.shape[1]))
        whole[..., :k], whole[..., k:] = points, self.constants
        return whole

    def minding_ties(self, y: Floats) -> "Sample":
        """A copy whose `ceiling` and `tied` allow for the ties in `y`, the original series."""
        standard = Ragged(y / self.constants[:, SCALE, None], self.lengths)
        tied, ceiling = ties.of_each(standard)
        return self._replace(ceiling=ceiling, tied=tied)

    def holding(self, values: Sequence[Floats | float]) -> "Sample":
        """A copy with the values of `Specification.held`, each for all datasets or for each."""
        more = (np.broadcast_to(each, len(self.lengths)) for each in values)
        return self._replace(constants=np.column_stack([self.constants, *more]))

    def with_constant(self, position: int, value: float) -> "Sample":
        constants = self.constants.copy()
        constants[:, position] = value
        return self._replace(constants=constants)


SCALE, KINK_WIDTH, UNIT = 0, 2, 3  # positions in `Sample.constants`


def backcast(residuals: Floats) -> Floats:
    weights = _BACKCAST[: residuals.shape[1]]
    weighted = np.add.reduce(weights * np.square(residuals[:, : len(weights)]), 1)
    return np.asarray(weighted / np.add.reduce(weights))


def _root_mean_squares(x: Floats) -> Floats:
    return np.sqrt(np.square(np.ascontiguousarray(x.swapaxes(1, 2))).mean(axis=2))


def _sums_of_fourth_powers(x: Floats) -> Any:
    return np.square(squares := np.square(x), out=squares).sum(axis=1)


def _means(x: Floats) -> Floats:
    return np.asarray(np.ascontiguousarray(x).mean(axis=1))


def standardise(
    spec: Specification,
    given: Ragged,
    exogenous: Floats,
    known_scale: bool,
    log_measure: Floats | None = None,
) -> Sample:
    """Standardise V = [X y] and the variance's regressors, each (datasets, dates, columns).

    The log of a realised measure keeps its units, and begins `measure_lags` dates earlier.
    """
    (v, lengths), (data, back, sizes, singular) = given, whiten(given, int(spec.has_constant))
    first = Ragged(data[:, : len(_BACKCAST), -1], np.minimum(lengths, len(_BACKCAST)))
    scale, before = back[:, -1, -1], first.map(backcast)
    kurtosis = Ragged(data[..., -1], lengths).map(_sums_of_fourth_powers) / lengths
    parts, sizes = [data], np.ones_like(sizes) if known_scale else sizes
    if spec.exogenous:
        sizes = np.column_stack([sizes, own := Ragged(exogenous, lengths).map(_root_mean_squares)])
        with_constant = np.concatenate([np.ones_like(v[..., :1]), exogenous], axis=2)
        singular |= whiten(Ragged(with_constant, lengths), 0)[-1]
        parts.append(exogenous / own[:, None])
    if spec.dynamics.marks:
        parts.append(np.broadcast_to(np.arange(v.shape[1])[:, None] > 0, (*v.shape[:2], 1)))
    unit = np.ones(len(v)) if known_scale else scale
    own_constants = [np.array([scale, before, np.zeros(len(v)), unit, lengths]).T]
    if log_measure is not None:
        earlier, later = np.split(log_measure, [spec.dynamics.measure_lags], axis=1)
        own_constants += [Ragged(later, lengths).map(_means)[:, None], earlier[:, ::-1]]
        parts.append(later[..., None])
    constants = np.concatenate([*own_constants, sizes, back[:, :-1].reshape(len(v), -1)], axis=1)
    data = np.concatenate(parts, axis=2) if parts[1:] else data
    ceiling = np.full(len(v), np.inf)
    return Sample(data, constants, singular, ceiling, lengths, kurtosis, np.zeros(len(v)))


class Symbols:
    """The symbolic terms that stand for a `Sample` while a program is being built."""

    def __init__(self, spec: Specification) -> None:
        self.spec, k, names = spec, len(spec.coefficients), spec.coefficients + spec.exogenous
        has_measure = spec.dynamics.measure is not None
        own, centre = inputs(5), inputs(has_measure)
        self.scale, self._backcast, self.smoothing, self.unit, self._count = own
        self._log_measures, sizes = inputs(spec.dynamics.measure_lags), inputs(len(names))
        self._back, held = inputs(k * (k + 1)), inputs(len(spec.held))
        self.constants = [*own, *centre, *self._log_measures, *sizes, *self._back, *held]
        self.held = dict(zip(spec.held, held, strict=True))
        self.sizes = dict(zip(names, sizes, strict=True))
        """The root mean square of each regressor. With `unit`, it sets the scale of priors."""
        self.about_the_data = {DATA_SCALE: self.scale} | dict(
            zip([MEASURE_CENTRE], centre, strict=False)
        )
        self.row = columns(len(names) - spec.has_constant + 1 + spec.dynamics.marks + has_measure)

    def coefficients(self, delta: Sequence[Number]) -> dict[str, Number]:
        """The mean's coefficients in the user's units, from δ on the orthonormal regressors."""
        k = len(delta)
        return {
            name: dot([*delta[i:], 1.0], self._back[i * (k + 1) + i : (i + 1) * (k + 1)])
            for i, name in enumerate(self.spec.coefficients)
        }

    def deltas(self, values: Values, free: Sequence[Number] = ()) -> list[Number]:
        """The δ on the orthonormal regressors, from the mean's coefficients in the user's units.

        A coefficient that is not among the values keeps its δ in `free`.
        """
        delta, k = list[Number](), len(self.spec.coefficients)
        for i, name in reversed(list(enumerate(self.spec.coefficients))):
            own, *later = self._back[i * (k + 1) + i : (i + 1) * (k + 1)]
            given = name in values
            delta.insert(0, (values[name] - dot([*delta, 1.0], later)) / own if given else free[i])
        return delta

    def held_in_standard_units(self, values: Values) -> dict[str, Number]:
        """The held parameters outside the linear mean, from values that have them as given."""
        own = {**values, **self.spec.in_units(values, 1 / self.scale)}
        own |= {name: own[name] * self.sizes[name] for name in self.spec.exogenous}
        return {name: own[name] for name in values if name in self.held}

    def per_regressor(self, values: Values) -> dict[str, Number]:
        """The values, with each variance regressor's coefficient per unit of that regressor."""
        return {**values, **{name: values[name] / self.sizes[name] for name in self.spec.exogenous}}

    def residual(self, delta: Sequence[Number]) -> Number:
        *x, y = ([1.0] * self.spec.has_constant + self.row)[: len(delta) + 1]
        return y - dot(delta, x)

    def _before(self, delta: Sequence[Number]) -> Before:
        """If the mean has terms besides δ, the rule "sample" takes the least-squares residuals."""
        rule, delta = self.spec.presample, [0.0] * len(delta) if self.spec.mean.nonlinear else delta

        def average(f: Callable[[Number], Number]) -> Number:
            return Total(f(self.residual(delta)), self._count) / self._count

        if not isinstance(rule, str):
            return Before(rule / self.scale / self.scale, None, self._log_measures)
        level = {"sample": 1 + dot(delta, delta), "backcast": self._backcast}.get(rule)
        return Before(level, average if rule == "sample" else None, self._log_measures)

    def observe(self, values: Values, delta: Sequence[Number], shift: Number = 0.0) -> Observed:
        """One step of the filter. `shift` perturbs the initial state, to test invertibility."""
        spec, residual = self.spec, self.residual(delta)
        row = iter(self.row[len(delta) + 1 - spec.has_constant :])
        slopes = [values[name] for name in spec.exogenous]
        exogenous = dot(slopes, [next(row) for _ in spec.exogenous])
        mark = next(row) if spec.dynamics.marks else 0.0
        date = Row(residual, exogenous, mark, log_measure=next(row, 0.0))
        values = {**values, DATA_SCALE: self.scale}
        first, *rest = spec.dynamics.first_state(values, self._before(delta))
        state = [first + shift, *rest, *[0.0] * spec.mean.ma_lags]
        return spec.mean.observe(values, spec.dynamics, state, date)

    def reported(self, values: Values) -> dict[str, Number]:
        """The parameters in the user's units, with the quantities derived from them."""
        own = self.per_regressor(values)
        return own | self.spec.in_units(own, self.scale) | self.spec.dynamics.derived(values)
