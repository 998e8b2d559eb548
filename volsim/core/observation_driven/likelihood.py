"""A model's compiled log likelihood: its maximisation, and the estimates at the optimum.

    log L = Σₜ [log f(uₜ/√hₜ) − ½ log hₜ]

That is the prediction-error decomposition for one regime, where f is the density of vₜ. A `Filter`
supplies each date's term, and the derivatives are exact.
"""

import functools
import itertools
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from volsim.core.distributions.base import SMOOTHING
from volsim.core.observation_driven.sample import SCALE, Sample, Specification, Symbols
from volsim.core.observation_driven.simulation import Start
from volsim.core.parameters import Space, Values
from volsim.inference.asymptotic import Covariance, inverse_information, wald_table
from volsim.numerics import Bools, Floats, Integers
from volsim.numerics.ragged import Ragged
from volsim.numerics.recursions.derivatives import with_slopes
from volsim.numerics.recursions.objective import Maximum, Objective, quick_total
from volsim.numerics.recursions.program import Program
from volsim.numerics.recursions.terms import (
    Number,
    add_up,
    greatest,
    inputs,
    larger,
    log,
    sqrt,
    total,
)

Coordinates = Callable[[Any, Space], dict[str, Number]]
"""Adds the dynamics' search coordinates to a `Space`, and returns the parameters they give."""
PointOf = Callable[[Any, Any, Values], dict[str, Number]]
"""Maps a nested model's parameter values to the search coordinates of the larger model.

It need return only the coordinates that differ from the value of the same name. A coordinate that
is in neither is zero.
"""

_SPIKE = 6.0  # the log density at a variance of about a millionth of the series' own


class Table(NamedTuple):
    """The estimates and standard errors at each dataset's optimum, with flags by parameter."""

    rows: dict[str, Floats]  # (datasets, COLUMNS) for each parameter
    log_scale: Floats
    singular: Bools  # the information matrix is singular: no standard errors
    on_bound: dict[str, Any]
    nonstationary: dict[str, Any]
    noninvertible: dict[str, Any]  # of the mean's moving average


class Filtered(NamedTuple):
    """What the filter gives for some datasets."""

    by_date: Ragged  # the variance in standard units, and then `Observed.filtered`
    end: Start  # from which each dataset's future starts

    def of(self, row: int) -> tuple[Floats, Floats, Start]:
        """One dataset's conditional sd and `Observed.filtered` by date, and its end."""
        outputs, end = self.by_date.row(row), self.end.only(row)
        return end.scale * np.sqrt(outputs[:, 0]), outputs[:, 1:], end


class Standardised(NamedTuple):
    """What a later step of estimation needs from this one, for datasets of one length.

    The estimates' error is, to the first order, `bread` times the sum of the `scores`.
    """

    z: Floats  # (datasets, dates): the errors over their conditional sd
    log_sd: Floats  # the sum of its log over the dates
    slopes: Floats  # (datasets, coordinates, dates), of z
    scores: Floats  # likewise, of the log density
    bread: Floats  # minus the inverse Hessian, or NaN if that is singular


class Likelihood:
    def __init__(self, spec: Specification, coordinates: Coordinates) -> None:
        self.spec, symbols = spec, Symbols(spec)
        self.space = Space(symbols.held, symbols.about_the_data)
        aliases = spec.dynamics.held_as(spec.held)
        free = [self.space(name, of=aliases.get(name, "")) for name in spec.coefficients]
        others = (*spec.mean.nonlinear, *spec.dynamics.exogenous.values())
        values = {each.name: self.space.add(each) for each in others}
        values |= coordinates(spec.dynamics, self.space)
        values |= {each.name: self.space.add(each) for each in spec.dynamics.dist.parameters}
        values |= symbols.held_in_standard_units(values) if spec.held else {}
        values |= spec.dynamics.tied(values, self.space)
        self._delta = delta = symbols.deltas(spec.dynamics.held_mean(symbols.held, values), free)
        values = symbols.coefficients(delta) | values
        smoothing = {SMOOTHING: symbols.smoothing} if spec.dynamics.has_kinks else {}
        self._values, self._observed = values, symbols.observe(values | smoothing, delta)
        self._symbols, self._inputs = symbols, [*self.space.point, *symbols.constants]
        self.reported, self.box = symbols.reported(values), self.space.box
        self._is_free, self.free_count = self.space.is_free, int(self.space.is_free.sum())
        self._embeddings = weakref.WeakKeyDictionary[Likelihood, Program]()
        self.objective = Objective(
            self.space.point, symbols.constants, symbols.row, self._observed.log_density
        )

    def maximise(self, points: Floats, sample: Sample) -> Maximum:
        """Maximise the log likelihood, from one starting point for each dataset."""
        return self.objective.maximise(sample.inputs(points), sample.rows, self.box)

    def maximise_in_one_queue(
        self,
        tiers: Sequence[tuple[Floats, Integers]],
        sample: Sample,
        known: Maximum | None = None,
        box: Floats | None = None,
    ) -> list[Maximum]:
        """Each tier has starts, as (starts, k) or (starts, rows, k), and the rows that take them.

        Its result has the leading axes (rows, starts). No lane idles until the last one begins.
        """
        wide = ((x if x.ndim == 3 else x[:, None].repeat(len(rows), 1), rows) for x, rows in tiers)
        each = [(x.swapaxes(0, 1), rows.repeat(len(x))) for x, rows in wide]
        points = np.concatenate([x.reshape(len(rows), -1) for x, rows in each])
        datasets = np.concatenate([rows for _, rows in each])
        inputs, limits = (
            np.hstack([points, sample.constants[datasets]]),
            self.box if box is None else box,
        )
        found = self.objective.maximise(inputs, sample.rows, limits, known, datasets)
        places = np.split(np.arange(len(points)), np.cumsum([len(rows) for _, rows in each]))
        return [
            found.take(own.reshape(x.shape[:2])) for (x, _), own in zip(each, places, strict=False)
        ]

    def maximise_from_each(
        self, points: Floats, sample: Sample, box: Floats | None = None
    ) -> Maximum:
        """The same for one tier, which every dataset takes."""
        tier = points, np.arange(len(sample.lengths))
        return self.maximise_in_one_queue([tier], sample, box=box)[0]

    @functools.cached_property
    def _report(self) -> Program:
        constraints = self.spec.dynamics.stationarity_constraints(self._values)
        constraints += self.spec.mean.stationarity_constraints(self._values)
        constraints += self.spec.mean.invertibility_constraints(self._values)
        results = [*self.reported.values(), log(self._symbols.scale), *constraints]
        derive = functools.partial(with_slopes, k=len(self.space.point), of=len(self.reported))
        return Program(self._inputs, [], results, derive=derive)

    def table(
        self, points: Floats, sample: Sample, kind: Covariance, curvatures: Mapping[int, Any] = {}
    ) -> Table:
        """`curvatures` replaces the Hessian and the outer product of the scores in some rows."""
        inputs, count, k = sample.inputs(points), len(self.reported), points.shape[1]
        found, end = self._report(inputs)[0], -count * k
        values, log_scale, slopes = found[:, :count], found[:, count], found[:, end:]
        held = (points <= self.box[0]) | (points >= self.box[1])
        hessian, outer = self.objective.curvature(inputs, sample.rows, self.box)
        for row, own in curvatures.items():
            hessian[row], outer[row] = own
        table, singular = wald_table(values, slopes, hessian, outer, held, kind)
        dynamic, moving = self.spec.mean.dynamic_names, self.spec.mean.error_lags
        is_unmet = ~(found[:, count + 1 : end] > 0)
        last = is_unmet.shape[1] - len(moving)
        ends = itertools.pairwise([0, last - len(dynamic), last, None])
        variance, mean, errors = (np.logical_or.reduce(is_unmet[:, i:j], 1) for i, j in ends)
        rows = zip(self.reported, table.swapaxes(0, 1), strict=True)
        on_bound = zip(self.space.parameters, (held & self._is_free).T, strict=True)
        nonstationary = {"persistence": variance} | dict.fromkeys(dynamic, mean)
        noninvertible = {each.name: errors for each in moving}
        return Table(dict(rows), log_scale, singular, dict(on_bound), nonstationary, noninvertible)

    @functools.cached_property
    def _filter(self) -> Program:
        _, variance, state, filtered, *_ = self._observed
        results = [*self._symbols.per_regressor(self._values).values(), *state]
        return Program(self._inputs, self._symbols.row, results, [variance, *filtered])

    def filter(self, points: Floats, sample: Sample) -> Filtered:
        """Filter each dataset at its own point."""
        ends, outputs = self._filter(sample.inputs(points), sample.rows)
        scale, k = sample.constants[:, SCALE], len(self._values)
        end = Start(tuple(self._values), ends[:, :k], scale, ends[:, k:])
        return Filtered(Ragged(outputs, sample.lengths), end)

    @functools.cached_property
    def _by_date(self) -> Program:
        log_density, variance, *_, error = self._observed
        log_sd = quick_total(0.5 * log(variance) + log(self._symbols.scale))
        outputs = [error / sqrt(variance), log_density]
        derive = functools.partial(with_slopes, k=len(self.space.point), of=0)
        return Program(self._inputs, self._symbols.row, [log_sd], outputs, derive)

    def standardised(self, points: Floats, sample: Sample) -> Standardised:
        inputs, k = sample.inputs(points), points.shape[1]
        log_sd, outputs = self._by_date(inputs, sample.rows)
        z, slopes, scores = np.split(np.ascontiguousarray(outputs.swapaxes(1, 2)), [2, 2 + k], 1)
        hessian, _ = self.objective.curvature(inputs, sample.rows, self.box)
        bread = inverse_information(hessian, (points <= self.box[0]) | (points >= self.box[1]))
        return Standardised(z[:, 0], log_sd[:, 0], slopes, scores, bread)

    @functools.cached_property
    def _sharpest(self) -> Program:
        """A program for the highest log density of any date: overall, and given the regimes."""
        overall, densities = greatest(self._observed.log_density), self._observed.densities
        within = log(greatest(functools.reduce(larger, densities))) if densities else overall
        return Program(self._inputs, self._symbols.row, [overall, within])

    @functools.cached_property
    def _largest(self) -> Program:
        _, variance, *_, error = self._observed
        return Program(self._inputs, self._symbols.row, [greatest(error * error / variance)])

    def largest_square(self, points: Floats, sample: Sample) -> Floats:
        """The largest squared standardised error of each dataset, at its own point."""
        return self._largest(sample.inputs(points), sample.rows)[0][:, 0]

    def may_have_spikes(self, sample: Sample) -> bool:
        """With one regime that needs tied values. A second can collapse onto a single date."""
        return self.spec.dynamics.regime_count > 1 or bool(np.count_nonzero(sample.tied))

    def is_spike(self, points: Floats, sample: Sample) -> Bools:
        """Whether the variance has collapsed onto a few values, at each of (datasets, points)."""
        if not self.may_have_spikes(sample):
            return np.zeros(points.shape[:2], bool)
        switches = self.spec.dynamics.regime_count > 1
        overall, within = self._sharpest(sample.inputs(points.swapaxes(0, 1)), sample.rows)[0].T
        return (within > sample.ceiling[:, None]) | (switches & (overall > _SPIKE))

    @functools.cached_property
    def _memory(self) -> Program:
        (shift,) = inputs(1)
        last, *_ = self._symbols.observe(self._values, self._delta, shift).state
        derive = functools.partial(with_slopes, k=1, of=1)
        return Program([shift, *self._inputs], self._symbols.row, [last], derive=derive)

    def is_invertible(self, points: Floats, sample: Sample) -> Bools:
        """Whether the filter is invertible on the sample, at each of (datasets, points).

        It is if a change in the initial state has shrunk by the last date. That is Wintenberger's
        (2013) condition that the sample Lyapunov exponent be negative.
        """
        if self.spec.dynamics.is_always_invertible:
            return np.ones(points.shape[:2], bool)
        given = np.insert(sample.inputs(points.swapaxes(0, 1)), 0, 0.0, axis=2)
        return np.abs(self._memory(given, sample.rows)[0][..., 1].T) < 1

    def at(self, points: Floats, sample: Sample) -> Floats:
        """The log likelihood at each of (datasets, points)."""
        return self.objective.values(sample.inputs(points.swapaxes(0, 1)), sample.rows).T

    def embedding(self, nested: "Likelihood", point_of: PointOf) -> Program:
        """A program that maps a nested model's point to the equivalent point of this model.

        Its inputs are the nested point, the nested sample's constants, and this sample's constants.
        """
        if nested not in self._embeddings:
            ratio, own = nested._symbols.scale / self._symbols.scale, nested.spec.dynamics
            values = nested._values | nested.spec.in_units(nested._values, ratio)
            zeros = dict.fromkeys(self.spec.coefficients, 0.0)
            delta = self._symbols.deltas(zeros | nested._values)
            point = dict(zip(self.spec.coefficients, delta, strict=True))
            dist, values = self.spec.dynamics.dist, {**self.spec.dynamics.nesting_values, **values}
            values |= {} if dist == own.dist else dist.nesting_values
            for each in dist.parameters:
                point |= each.coordinate(values[each.name])
            point = values | point_of(self.spec.dynamics, own, values) | point
            given = [*nested._inputs, *self._symbols.constants]
            results = [point.get(name, 0.0) for name in self.space.names]
            self._embeddings[nested] = Program(given, [], results)
        return self._embeddings[nested]

    @functools.cached_property
    def _visits(self) -> Program:
        filtered, count = self._observed.filtered, self.spec.dynamics.regime_count
        size = len(filtered) // count
        sums = [total(add_up(filtered[j * size : (j + 1) * size])) for j in range(count)]
        return Program(self._inputs, self._symbols.row, sums)

    def visits(self, points: Floats, sample: Sample) -> Floats:
        """The sum over dates of each regime's filtered probability, as (datasets, regimes)."""
        return self._visits(sample.inputs(points), sample.rows)[0]


likelihood_of = functools.lru_cache(maxsize=64)(Likelihood)
