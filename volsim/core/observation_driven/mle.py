"""Maximum likelihood for an observation-driven model, whatever its dynamics.

With the Hessian H and the outer product of the scores G, the covariance of the estimates is −H⁻¹,
G⁻¹, or by default the sandwich H⁻¹GH⁻¹ (Bollerslev and Wooldridge 1992). Each takes an estimate on
a bound as known.
"""

import functools
from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from math import inf
from typing import Any, Literal, Self

import numpy as np

from volsim.core.batch import Batch, Layout, cached_by_columns
from volsim.core.estimates import Estimates, blank_table, by_parameter
from volsim.core.fit_result import Earlier, FitResult, Paths
from volsim.core.fitted_state import FittedState
from volsim.core.observation_driven.estimator import ConditionalEstimator
from volsim.core.observation_driven.likelihood import Filtered, Table
from volsim.core.observation_driven.nesting import NestedMaxima, Searcher, fewer
from volsim.core.observation_driven.peaks import Optimum
from volsim.core.observation_driven.sample import Sample, Specification
from volsim.core.parameters import POSITIVE
from volsim.core.priors import ends_of
from volsim.core.restrictions import check_within
from volsim.inference.criteria import CRITERIA, criteria
from volsim.numerics import Bools, Floats
from volsim.numerics.portable import LOG_2PI
from volsim.numerics.streams import Streams


class Mle(ConditionalEstimator, Searcher):
    advice = {
        **ConditionalEstimator.advice,
        "not_converged": "no maximum was found. The series may be too short for this model, or "
        "have outliers or long runs of one value",
        "negative_variance": "the variance equation gave a negative value, or no number, at every "
        "point that was tried. Check its starting values and its bounds against the data's units",
        "on_bound": "the estimate is at the edge of its range. It gets no standard error, and the "
        "others' take it as known. A simpler model may do",
        "nonstationary": "the estimates are not those of a stationary model, so its forecasts do "
        "not settle. Look for a break in the series",
        "not_invertible": "at these estimates the variance does not forget its first value, so "
        "they have no standard errors. Try a longer series, or another variance equation",
        "ma_not_invertible": "the moving average of the mean has a root on or inside the unit "
        "circle, so its errors depend on their first values. Try fewer lags",
        "singular_hessian": "the likelihood is flat in some direction, so there are no standard "
        "errors. Try a simpler model",
    }

    se: Literal["robust", "hessian", "opg"] = "robust"
    """The kind of standard errors: Bollerslev and Wooldridge's sandwich ("robust"), or from the
    Hessian alone, or from the outer product of the scores alone ("opg")."""

    def standard_form(self, batch: Batch) -> tuple[Specification, Sample]:
        return self.standardised(batch, {})

    def check_fixed(self, layout: Layout) -> None:
        dynamics = self.dynamics_for(layout)
        for each in dynamics.dist.parameters:
            check_within(self.fixed, each.name, *ends_of(each.support), strictly=True)
        dynamics.check_fixed(self.fixed)

    def nested(self) -> list[Self]:
        models = [self.simpler(ar_lags=fewer(self.ar_lags))] if self.ar_lags else []
        models += [self.simpler(mean=False)] * self.mean
        errors = self.dynamics().dist.nests
        return [*models, self.simpler(dist=errors.name)] if errors else models

    @abstractmethod
    def derived_parameters(self) -> list[str]: ...

    def ranges(self, layout: Layout) -> Mapping[str, tuple[float, float]]:
        """The bounds of the search. That of a parameter with units is in standard ones."""
        declared = self.declared(layout)
        own = {x.name: POSITIVE if x.power else x.bounds for x in declared if x.bounds[0] > -inf}
        return own | ({"persistence": POSITIVE} if own.get("alpha_1", (-1,))[0] >= 0 else {})

    def table(self, optimum: Optimum) -> Table:
        return optimum.likelihood.table(optimum.found.point, optimum.sample, self.se)

    def own_warnings(self, optimum: Optimum) -> dict[str, Any]:
        """Flags for the family's own warnings, which precede the general ones."""
        return {}

    def own_failures(self, batch: Batch) -> dict[str, Any]:
        """Flags for the datasets that the family cannot take."""
        return {}

    def may_not_be_invertible(self, rows: dict[str, Floats]) -> Any:
        """Whether a large error could lower the variance without limit, at these estimates."""
        return False

    def own_paths(self, filtered: Floats, values: Mapping[str, float]) -> dict[str, Floats]:
        """One dataset's `Paths.own`, from its `Observed.filtered` by date."""
        return {}

    @property
    def dates_lost(self) -> int:
        return self.first_date + self.dynamics().marks

    @cached_by_columns
    def parameters(self, layout: Layout) -> list[str]:
        return self.model_parameters(layout) + self.derived_parameters() + CRITERIA

    @cached_by_columns
    def untested(self, layout: Layout) -> Bools:
        tested = {each.name for each in self.declared(layout) if each.is_tested}
        return np.array([name not in tested for name in self.parameters(layout)])

    def maximise(self, batch: Batch) -> tuple[Estimates, Optimum]:
        maxima = NestedMaxima(batch, self)
        likelihood, sample, (points, value, converged) = optimum = maxima.optimum(self)
        found = self.table(optimum)
        names, count = self.parameters(batch.layout), len(points)

        table = blank_table(count, len(names))
        for i, name in enumerate(names[: -len(CRITERIA)]):
            table[:, i] = found.rows[name]
        table[:, self.untested(batch.layout), -1] = np.nan
        n, k = sample.lengths - likelihood.spec.dynamics.marks, likelihood.free_count
        table[:, -3:, 0] = criteria(value - n * found.log_scale, k, n)
        not_invertible, not_converged = np.zeros(count, bool), ~converged
        if not likelihood.spec.dynamics.is_always_invertible:
            is_invertible = likelihood.is_invertible(points[:, None], sample)[:, 0]
            not_invertible = not_converged & self.may_not_be_invertible(found.rows)
            not_invertible |= ~is_invertible & np.isfinite(value)
            table[not_invertible, :, 1:] = np.nan
            not_converged &= ~(not_invertible & (value > -0.5 * (LOG_2PI + 1) * n))  # white noise

        concerns = {
            "nonstationary": by_parameter(names, found.nonstationary, count),
            "ma_not_invertible": by_parameter(names, found.noninvertible, count),
            "on_bound": by_parameter(names, found.on_bound, count),
        }
        warnings = {
            "not_invertible": not_invertible,
            **self.own_warnings(optimum),
            "nonstationary": functools.reduce(np.logical_or, found.nonstationary.values()),
            "ma_not_invertible": np.logical_or.reduce(concerns["ma_not_invertible"], 1),
            "singular_hessian": found.singular,
            "on_bound": np.logical_or.reduce(concerns["on_bound"], 1),
        }
        if np.count_nonzero(degenerate := np.isfinite(sample.ceiling)):
            degenerate &= likelihood.is_spike(points[:, None], sample)[:, 0]
        own_failures = self.own_failures(batch)
        failures = {**own_failures, "singular": sample.singular, "degenerate": degenerate}
        if self.dynamics().may_go_negative:
            failures["negative_variance"] = ~np.isfinite(value)
        failures["not_converged"] = not_converged
        estimates = Estimates(table, failures, warnings, (), concerns)
        return self.with_fixed(estimates, batch.layout), optimum

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        return self.maximise(batch)[0]

    def _paths(self, batch: Batch, run_filter: Callable[[], Filtered]) -> Callable[[int], Paths]:
        known: list[tuple[Filtered, FittedState]] = []  # for the whole batch, once it is asked for

        def paths(row: int) -> Paths:
            if not known:
                each, lags = run_filter(), batch.ragged(batch.y).last(self.ar_lags)
                model = self.fitted_model(batch.layout)
                known.append((each, model.records(each.end._replace(lags=lags))))
            each, starts = known[0]
            sd, by_date, end = each.of(row)
            values = dict(zip(end.names, end.values[0].tolist(), strict=True))
            own = self.own_paths(by_date, values)
            return Paths(starts[None, row : row + 1], volatility=sd[None], own=own)

        return paths

    def fit(self, batch: Batch, streams: Streams) -> FitResult:
        """Estimate, and give volatility paths and a last state that take the estimates as known."""
        return self.fit_at(batch, *self.maximise(batch))

    def fit_at(self, batch: Batch, estimates: Estimates, optimum: Optimum) -> FitResult:
        likelihood, sample, found = optimum
        later = self._paths(batch, lambda: likelihood.filter(found.point, sample))
        return FitResult(estimates, later=later)

    def update(
        self, batch: Batch, earlier: Sequence[Earlier], streams: Streams
    ) -> Callable[[int], Paths]:
        return self._paths(batch, lambda: self.filtered_at(batch, [x.point for x in earlier]))
