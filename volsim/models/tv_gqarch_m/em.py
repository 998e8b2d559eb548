"""The method `tv_gqarch_m.em`: maximum likelihood by the simulated EM of `ascent`."""

from collections.abc import Mapping, Sequence
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import Field, model_validator

from volsim.core.base import Batching, Process
from volsim.core.batch import Batch, Layout
from volsim.core.estimates import Estimates, blank_table
from volsim.core.fit_result import FitResult, Paths
from volsim.core.hold_back import WithHoldBack
from volsim.core.observation_driven.mle import Mle
from volsim.core.parameters import CORRELATION, POSITIVE, SHARE
from volsim.core.settings import Real, SettingError
from volsim.errors import suggest
from volsim.inference.criteria import CRITERIA, criteria
from volsim.models.tv_gqarch_m import fitted
from volsim.models.tv_gqarch_m.ascent import Ascent
from volsim.models.tv_gqarch_m.common import TvEstimator, scales_of
from volsim.models.tv_gqarch_m.model import NAMES, check_ranges, units
from volsim.numerics.streams import Streams

_MAX_OBSERVATIONS = 50_000

_REPORTED = [*NAMES, "persistence"]
_WARNINGS = ("singular_hessian", "on_bound", "noisy")


class TvEm(TvEstimator, WithHoldBack):
    """Maximum likelihood by simulated EM, with Louis' standard errors. The se of loglik is its
    Monte Carlo error."""

    name: ClassVar[str] = "tv_gqarch_m.em"
    revision: ClassVar[int] = 2
    batching: ClassVar[Batching] = Batching(shares_lanes=False)
    advice: ClassVar[Mapping[str, str]] = {
        **TvEstimator.advice,
        "not_converged": "no maximum was found. Try fixing sigma_u, or tv_gqarch_m.bayes",
        "singular_hessian": "the likelihood is flat in some direction, so there are no standard "
        "errors. Try fixing sigma_u, or tv_gqarch_m.bayes",
        "on_bound": Mle.advice["on_bound"] + ". At sigma_u = 0, phi means nothing",
        "noisy": "the simulation could not be made as precise as the tolerance asks",
    }

    fixed: dict[str, Real] = Field(default={})
    """Parameters to hold fixed, as in { sigma_u = 0.2 }. Fix all seven to compute only loglik."""
    tolerance: Annotated[Real, Field(ge=1e-4, le=10)] = 0.02
    """EM stops when the predicted gain in log likelihood, and its simulation noise, are both below
    this."""

    @model_validator(mode="after")
    def _check_fixed(self) -> Self:
        for name in self.fixed.keys() - NAMES:
            raise SettingError(f"fixed.{name}", f"is not a parameter. {suggest(name, NAMES)}")
        check_ranges(self.fixed, "fixed.")
        return self

    @property
    def held(self) -> dict[str, float]:
        """The fixed parameters. They include φ = 0 if σᵤ is fixed at 0, where φ is unidentified."""
        return ({"phi": 0.0} if self.fixed.get("sigma_u") == 0 else {}) | self.fixed

    def ranges(self, layout: Layout) -> Mapping[str, tuple[float, float]]:
        positive = dict.fromkeys(("sigma_u", "omega", "persistence"), POSITIVE)
        return positive | {"phi": CORRELATION, "alpha": SHARE, "beta": SHARE}

    @classmethod
    def resembling(cls, process: Process, names: Sequence[str]) -> Self:
        return cls()

    def parameters(self, layout: Layout) -> list[str]:
        return [*_REPORTED, *CRITERIA, "iterations"]

    def check(self, layout: Layout) -> None:
        super().check(layout)
        if not (needed := 3 * (len(NAMES) - len(self.held))) <= layout.n <= _MAX_OBSERVATIONS:
            span = f"from {needed} to {_MAX_OBSERVATIONS:,}"
            raise SettingError("", f"needs {span} observations, and has {layout.n:,}")

    def seconds(self, layout: Layout) -> float:
        return layout.n * (2.5e-9 * self.particles + 6e-4 * (len(self.held) < len(NAMES)))

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        return self.fit(batch, streams).estimates

    def fit(self, batch: Batch, streams: Streams) -> FitResult:
        """Estimate the model. The paths and the forecasts take the estimates as known."""
        count, scales, states = len(batch.y), scales_of(batch), streams.states()
        table, ascents = blank_table(count, len(self.parameters(batch.layout))), []
        flags = {name: np.zeros(count, bool) for name in ("no_start", "not_converged", *_WARNINGS)}
        edges = np.zeros(table.shape[:2], bool)
        for row, (y, scale, state) in enumerate(zip(batch.y, scales, states, strict=True)):
            own = dict(zip(NAMES, units(scale), strict=True))
            held = {name: value / own[name] for name, value in self.held.items()}
            ascents.append(ascent := Ascent(y / scale, held, state))
            found = ascent.maximise(self.tolerance)
            edges[row, : len(NAMES)] = np.isin(NAMES, found.on_bound)
            for name in found.warnings:
                flags[name][row] = True
            if found.table is not None:
                table[row, : len(_REPORTED)] = found.table
                table[row, : len(NAMES), :4] *= np.array(units(scale))[:, None]
                loglik = self.log_likelihood(found.table[: len(NAMES), 0], y / scale, scale, state)
                table[row, -4:-1, 0] = criteria(loglik[0], len(NAMES) - len(held), len(y))
                table[row, -4, 1], table[row, -1, 0] = loglik[1], found.iterations
        table[:, [_REPORTED.index(name) for name in ("sigma_u", "persistence")], -1] = np.nan

        def paths(row: int) -> Paths:
            records, scale = ascents[row].traced(), scales[row]
            ends = records.ends.transpose(1, 2, 0).reshape(-1, len(records.ends))
            scales_of_chains = np.full(records.ends.shape[2], scale)
            return self.traced(records, scales_of_chains, fitted.records(ends, scale)[None])

        warnings = {name: flags.pop(name) for name in _WARNINGS}
        return FitResult(Estimates(table, flags, warnings, (), {"on_bound": edges}), later=paths)
