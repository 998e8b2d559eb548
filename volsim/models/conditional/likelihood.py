"""A model's likelihood, compiled: climbing it, and what is reported at the top."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from volsim.inference.asymptotic import Covariance, wald_table
from volsim.models.conditional.dynamics import numbered_values, stability
from volsim.models.conditional.errors import SOFTNESS
from volsim.models.conditional.sample import SCALE, Sample, Specification, Symbols
from volsim.models.conditional.simulation import Start
from volsim.models.conditional.space import Space
from volsim.numerics import Floats
from volsim.numerics.recursions.derivatives import differentiate
from volsim.numerics.recursions.objective import Maximum, Objective
from volsim.numerics.recursions.program import Program
from volsim.numerics.recursions.terms import Number, State, add_up, log, total, where

Coordinates = Callable[[Any, Space], dict[str, Number]]
"""Adds a family's coordinates for those dynamics, and returns the parameters that they give."""

_SHAPES = {"t": (1 / 500, 1 / 2.05, 1 / 8), "ged": (1 / 500, 1 / 1.01, 1 / 1.5)}  # of 1/ν


class Likelihood:
    def __init__(self, spec: Specification, coordinates: Coordinates) -> None:
        self.spec, self.space, symbols = spec, Space(), Symbols(spec)
        delta = [self.space(name) for name in spec.coefficients]
        values = symbols.coefficients(delta)
        values |= {name: self.space(name) for name in ("in_mean",) * spec.in_mean + spec.pushes}
        values |= coordinates(spec.dynamics, self.space)
        if shape := _SHAPES.get(spec.dynamics.dist):
            values["nu"] = 1 / self.space("1/nu", *shape)
        soft = {SOFTNESS: symbols.softness} if spec.dynamics.has_corners else {}
        self._values, self._observed = values, symbols.observe(values | soft, delta)
        self._symbols, self._inputs = symbols, [*self.space.point, *symbols.constants]
        self.reported, self.box = symbols.reported(values), self.space.box
        each = self._observed.log_density
        self.objective = Objective(self.space.point, symbols.constants, symbols.row, each)

    def climb(self, points: Floats, sample: Sample) -> Maximum:
        """From a point for each dataset."""
        return self.objective.maximise(sample.inputs(points), sample.data, self.box)

    def climb_from_each(
        self, points: Floats, sample: Sample, known: Maximum | None = None
    ) -> Maximum:
        """From (points, k), or (points, datasets, k). Each array begins with (datasets, points)."""
        shape = len(sample.data), len(points)
        each = points if points.ndim == 3 else np.repeat(points[:, None], shape[0], axis=1)
        inputs = sample.inputs(each).swapaxes(0, 1)
        found = self.objective.maximise(
            inputs.reshape(-1, inputs.shape[2]), sample.data, self.box, known
        )
        return Maximum._make([each.reshape(*shape, *each.shape[1:]) for each in found])

    @functools.cached_property
    def _report(self) -> Program:
        values, point = list(self.reported.values()), self.space.point
        slopes = [d.get(i, 0.0) for d in differentiate(values, point) for i in range(len(point))]
        margins = self.spec.dynamics.margins(self._values)
        margins += stability(numbered_values(self._values, "ar"))
        return Program(self._inputs, [], [*values, *slopes, log(self._symbols.scale), *margins])

    def table(
        self, points: Floats, sample: Sample, kind: Covariance
    ) -> tuple[Floats, Floats, dict[str, Any]]:
        """Of all that is `reported`; the log of the scale; and the doubts, as flags."""
        inputs, count, k = sample.inputs(points), len(self.reported), points.shape[1]
        values, slopes, log_scale, margins = np.split(
            self._report(inputs)[0], np.cumsum([count, count * k, 1]), axis=1
        )
        held = (points <= self.box[0]) | (points >= self.box[1])
        hessian, outer = self.objective.curvature(inputs, sample.data, self.box)
        table, singular = wald_table(values, slopes, hessian, outer, held, kind)
        doubts = {"nonstationary": ~(margins > 0).all(axis=1), "singular_hessian": singular}
        return table, log_scale[:, 0], doubts | {"on_bound": held.any(axis=1)}

    @functools.cached_property
    def _filter(self) -> Program:
        _, variance, state, filtered = self._observed
        results = [*self._values.values(), *state]
        return Program(self._inputs, self._symbols.row, results, [variance, *filtered])

    def follow(self, point: Floats, sample: Sample) -> tuple[Floats, Floats, Start]:
        """Of one dataset: the conditional sd and `Observed.filtered` by date, and its end."""
        ends, (outputs,) = self._filter(sample.inputs(point[None]), sample.data)
        scale, (values, state) = sample.constants[0, SCALE], np.split(ends, [len(self._values)], 1)
        start = Start(tuple(self._values), values, scale, state)
        return scale * np.sqrt(outputs[:, 0]), outputs[:, 1:], start

    @functools.cached_property
    def _sharpest(self) -> Program:
        most, each = State(-1e300), self._observed.log_density
        most.following = where(each > most, each, most)
        return Program(self._inputs, self._symbols.row, [most])

    def sharpest(self, points: Floats, sample: Sample) -> Floats:
        """The highest log density of any one date, for each of (datasets, points)."""
        return self._sharpest(sample.inputs(points.swapaxes(0, 1)), sample.data)[0][..., 0].T

    @functools.cached_property
    def _visits(self) -> Program:
        filtered, count = self._observed.filtered, self.spec.dynamics.regime_count
        size = len(filtered) // count
        sums = [total(add_up(filtered[j * size : (j + 1) * size])) for j in range(count)]
        return Program(self._inputs, self._symbols.row, sums)

    def visits(self, points: Floats, sample: Sample) -> Floats:
        """(datasets, regimes): the sum of each regime's filtered probabilities."""
        return self._visits(sample.inputs(points), sample.data)[0]


likelihood_of = functools.lru_cache(maxsize=32)(Likelihood)


def highest(found: Maximum, merit: Floats | None = None) -> Maximum:
    """The best search for each dataset, among any that converged. Near ties go to the first."""
    eligible = found.converged | ~found.converged.any(axis=1, keepdims=True)
    merit = np.where(eligible, found.value if merit is None else merit, -np.inf)
    best = (merit >= merit.max(axis=1, keepdims=True) - 1e-7).argmax(axis=1)
    return Maximum(*(each[np.arange(len(best)), best] for each in found))
