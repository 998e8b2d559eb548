"""The method `tv_gqarch_m.em`: maximum likelihood by simulated EM (Wei and Tanner 1990).

For one series of unit scale, the E step draws the missing data z by MCMC at the current θ₀, which
estimates

    Q(θ) = E[log p(r, z | θ) | r, θ₀].

Here z is the standardised noise of `guide`. With the price of risk itself in that role, nearly all
the information would be missing and EM would hardly move. Each M step is one Newton step that
raises Q (Lange 1995). The draws are doubled whenever simulation error could explain the predicted
gain in log likelihood. Standard errors are Louis' (1982).
"""

import functools
import itertools
from collections.abc import Mapping, Sequence
from typing import Annotated, NamedTuple, Self

import numpy as np
from pydantic import Field

from volsim.core.base import Batching, Process
from volsim.core.batch import Batch, Layout
from volsim.core.estimates import Estimates, blank_table, plain_table
from volsim.core.fit_result import FitResult, Paths
from volsim.core.mcmc import Schedule
from volsim.core.observation_driven.mle import Mle
from volsim.core.observation_driven.peaks import highest
from volsim.core.parameters import CORRELATION, POSITIVE, SHARE, Space
from volsim.core.restrictions import WithHoldBack
from volsim.core.settings import Real, SettingError, checks_settings
from volsim.errors import suggest
from volsim.inference.asymptotic import wald_table
from volsim.inference.criteria import CRITERIA, criteria
from volsim.models.tv_gqarch_m import chain, common, model
from volsim.models.tv_gqarch_m.common import TvEstimator, scales_of
from volsim.models.tv_gqarch_m.guide import aim, log_likelihood, log_weight, new_guide
from volsim.models.tv_gqarch_m.model import NAMES, TvTheta, check_ranges, units
from volsim.numerics import Bools, Floats, entry, lane_count
from volsim.numerics.arrays import empty, flat, gather, scatter
from volsim.numerics.optimise import newton_targets
from volsim.numerics.recursions.derivatives import gradients
from volsim.numerics.recursions.objective import Maximum, Objective
from volsim.numerics.recursions.program import Code, Program
from volsim.numerics.recursions.terms import Number, inputs
from volsim.numerics.streams import Streams, offspring

_NEARLY_ONE = 0.9999
_BOUNDS = {
    "phi": (-0.999, 0.999),
    "sigma_u": (0, 100),
    "omega": (1e-10, 100),
    "alpha": (0, _NEARLY_ONE),
    "beta": (0, _NEARLY_ONE),
}
_STARTS = [
    {"phi": phi, "sigma_u": sd, "omega": (1 - alpha) * (1 - beta), "alpha": alpha, "beta": beta}
    for (phi, sd), (alpha, beta) in itertools.product(
        [(-0.6, 0.1), (0.0, 0.2), (0.6, 0.1), (0.95, 0.02)], [(0.05, 0.98), (0.1, 0.9), (0.2, 0.4)]
    )
]
_CHAINS = 8
_BURN_IN, _THIN = 10, 2
_FIRST_DRAWS, _LAST_DRAWS, _MOST_DRAWS = 16, 128, 1024  # draws from each chain in an E step
_MOST_HELD = 2 * 10**7  # the most values of z that are kept in memory
_MOST_ITERATIONS = 100
_ON_BOUND = 1e-6
_RIDGE = 0.1  # information that keeps a step finite where the likelihood is flat
# Bounds on the starting σ: 0 is always a stationary point, and the filter is poor at a large σ.
_FIRST_SIGMA = (0.02, 1.0)
_MAX_OBSERVATIONS = 50_000

_REPORTED = [*NAMES, "persistence"]
_WARNINGS = ("singular_hessian", "on_bound", "noisy")


class Coordinates:
    """EM's coordinates, bounds and programs. Each program takes a point, then the fixed values."""

    def __init__(self, held: tuple[str, ...]) -> None:
        space, constants = Space(), inputs(len(held))
        values: dict[str, Number] = dict(zip(held, constants, strict=True))
        values |= {name: space(name, *_BOUNDS.get(name, ())) for name in NAMES if name not in held}
        if "beta" not in held:  # β is a share of 1 − α, or else α of 1 − β, so that α + β < 1
            values["beta"] *= 1 - values["alpha"]
        elif "alpha" not in held:
            values["alpha"] *= 1 - values["beta"]
        p, given, self.names = TvTheta(**values), [*space.point, *constants], space.names
        found, reported = model.filtered(p), [*p, p.alpha + p.beta]
        self.describer = model.describer(given, p)
        self.quasi = Objective(space.point, constants, found.row, found.log_density)
        self.report = Program(given, [], [*reported, *gradients(reported, space.point)])
        self.starts = space.points(_STARTS)
        self.box = space.box if space.point else np.empty((2, 1, 0))


coordinates = functools.lru_cache(maxsize=16)(Coordinates)


@entry
def log_weights(code: Code, given: Floats, r: Floats, noise: Floats, out: Floats) -> None:
    """Fill `out` with the complete-data log likelihood log p(r, z | θ), up to a term free of θ.

    `out` is (rows of `given`, rows of `noise`, 1).
    """
    guide, z, found = new_guide(code, r), empty(r.shape[1]), empty(1)
    none = empty(given.shape[1] - code.inputs)
    for case in range(len(given)):
        gather(given[case : case + 1], 0, guide.describer.work)
        aim(guide, none)
        for first in range(0, len(noise), lane_count()):
            gather(noise, first, z)
            found[0] = log_weight(guide, z)
            scatter(found, first, out[case])


class Found(NamedTuple):
    table: Floats | None  # estimates of the parameters and the persistence
    warnings: list[str]
    iterations: int = 0
    on_bound: tuple[str, ...] = ()


def _covariance(rows: Floats) -> Floats:
    gaps = rows - rows.mean(axis=1, keepdims=True)
    return (gaps[:, None] * gaps).sum(axis=2) / (rows.shape[1] - 1)


class Ascent:
    def __init__(self, r: Floats, held: Mapping[str, float], state: Floats) -> None:
        self._r, self._state, self._held = flat(r[None]), state, list(held.values())
        self._space, self._z = coordinates(tuple(held)), np.zeros((_CHAINS, len(r)))
        self._point, self._runs = np.empty(0), itertools.count()

    def _given(self, points: Floats) -> Floats:
        return flat(np.column_stack([points, np.tile(self._held, (len(points), 1))]))

    def _report(self) -> Floats:
        """One row: the parameters and the persistence at the current point, then their slopes."""
        return self._space.report(self._given(self._point[None]))[0]

    def _sample(self, records: chain.TvRecords, burn_in: int) -> chain.TvRecords:
        states = offspring(self._state, "chains", next(self._runs), count=_CHAINS).states()
        code, given = self._space.describer.code, self._given(self._point[None])
        task = chain.TvTask(code, code, given, 0, self._r, self._z, states, False)
        chain.sample(task, Schedule(burn_in, records.ends.shape[1], _THIN, 0, False), records)
        return records

    def _draw(self, count: int) -> Floats:
        """The E step: draws of the noise z given the returns, as (draws × chains, dates)."""
        records = self._sample(chain.new_records(count, _CHAINS, 0, noise=self._r.size), _BURN_IN)
        return flat(records.noise.reshape(-1, self._r.size))

    def traced(self) -> chain.TvRecords:
        """Run chains at the estimates, and record their paths of the variance and price of risk."""
        records = self._sample(chain.new_records(500, _CHAINS, self._r.size), 10 * _BURN_IN)
        return records._replace(ends=records.ends[..., :_CHAINS])

    def _weights(self, moves: Floats, noise: Floats) -> Floats:
        """The log weight of each draw at the current point plus each move, as (moves, draws).

        The mean of a row is Q, up to a constant.
        """
        out, given = np.empty((len(moves), len(noise), 1)), self._given(self._point + moves)
        log_weights(self._space.describer.code, given, self._r, noise, out)
        return out[..., 0]

    def _start(self) -> bool:
        """Start at the approximate likelihood's maximum. Returns False if it is never finite."""
        space, data = self._space, self._r[..., None]
        if not space.names:
            return True
        box = space.box.copy()
        if "sigma_u" in space.names:
            box[:, 0, space.names.index("sigma_u")] = _FIRST_SIGMA
        found = space.quasi.maximise(self._given(space.starts), data, box)
        self._point = highest(Maximum._make([each[None] for each in found])).point[0]
        return bool(np.isfinite(found.value.max()))

    def _idle(self) -> Bools:
        """Which coordinates are unidentified at the current point, as φ is when σ is zero."""
        p = TvTheta(*self._report()[0, : len(NAMES)])
        idle = ["sigma_u", "phi"] * int(p.sigma_u == 0) + ["gamma", "beta"] * int(p.alpha == 0)
        return np.isin(self._space.names, idle)

    def _step(self, scores: Floats) -> tuple[float, float, Floats]:
        """The predicted gain in log likelihood, the gain due to noise alone, and the M step's end.

        The approximate filter's outer product of scores stands in for the observed information.
        """
        space, point, gradient, busy = self._space, self._point, scores.mean(axis=1), ~self._idle()
        (outer,) = space.quasi.outer(self._given(point[None]), self._r[..., None])
        seen = outer * busy * busy[:, None] + _RIDGE * np.eye(len(busy))
        errors = scores.reshape(len(scores), -1, _CHAINS).mean(axis=1).T - gradient
        pulls = np.vstack([gradient, errors])
        gains = ((newton_targets(point, pulls, seen, space.box) - point) * pulls).sum(axis=1) / 2
        (target,) = newton_targets(point, pulls[:1], seen + _covariance(scores), space.box)
        return gains[0], gains[1:].mean() / (_CHAINS - 1), target

    def _scores(self, noise: Floats) -> tuple[Floats, Floats]:
        """Each draw's log weight, and its gradient."""
        steps = np.where(self._point > 0.5, -1e-7, 1e-7)  # away from the nearer bound
        here, *moved = self._weights(np.vstack([0 * steps, np.diag(steps)]), noise)
        return here, (np.array(moved) - here) / steps[:, None] * ~self._idle()[:, None]

    def _higher(self, target: Floats, here: Floats, noise: Floats) -> Floats:
        """Halve the step towards `target` until Q does not fall, and return the point reached."""
        for _ in range(20):
            if (self._weights((target - self._point)[None], noise) - here).mean() >= 0:
                return target
            target = (target + self._point) / 2
        return self._point

    def _slack(self) -> Floats:
        """The distance of each coordinate from its nearer bound."""
        (lower,), (upper,) = self._space.box
        return np.minimum(self._point - lower, upper - self._point)

    def _table(self, scores: Floats, noise: Floats) -> tuple[Floats, list[str]]:
        """The table of estimates and its warnings, with standard errors by Louis' (1982) method.

        The observed information is that of the complete data, less the variance of their score.
        """
        slack, k = self._slack(), len(self._point)
        held = (slack < _ON_BOUND) | self._idle()
        steps, hessian = np.where(held, 0, np.minimum(1e-4, slack / 2)), np.zeros((k, k))
        pairs = list(itertools.combinations_with_replacement(np.flatnonzero(~held), 2))
        moves = np.array([np.isin(range(k), pair) * steps for pair in [(), *pairs]])
        up, down = (self._weights(sign * moves, noise).mean(axis=1) for sign in (1, -1))
        bends = dict(zip(pairs, (up + down - 2 * up[0])[1:], strict=True))
        for (i, j), bend in bends.items():
            own = bend if i == j else (bend - bends[i, i] - bends[j, j]) / 2
            hessian[i, j] = hessian[j, i] = own / (steps[i] * steps[j])
        hessian = (hessian + _covariance(scores))[None]
        values, slopes = np.split(self._report(), [len(NAMES) + 1], 1)
        (table,), (singular,) = wald_table(values, slopes, hessian, hessian, held[None], "hessian")
        return table, ["singular_hessian"] * int(singular) + ["on_bound"] * int(held.any())

    def maximise(self, tolerance: float) -> Found:
        if not self._start():
            return Found(None, ["no_start"])
        if not self._space.names:
            return Found(plain_table(self._report())[0], [])
        draws, most = _FIRST_DRAWS, min(_MOST_DRAWS, _MOST_HELD // (_CHAINS * self._r.size))
        quiet = 0  # iterations in a row whose gain was small, or lost in the noise
        for iteration in range(1, _MOST_ITERATIONS + 1):
            here, scores = self._scores(noise := self._draw(draws))
            gain, probability, target = self._step(scores)
            if not np.isfinite(gain):
                break
            quiet = quiet + 1 if gain < max(3 * probability, tolerance) else 0
            precise = max(gain, probability) < tolerance
            may_grow = 2 * draws <= max(most, _LAST_DRAWS)
            if quiet > 1 and draws >= _LAST_DRAWS and (precise or not may_grow):
                table, warnings = self._table(scores, noise)
                edges = tuple(itertools.compress(self._space.names, self._slack() < _ON_BOUND))
                return Found(table, warnings + ["noisy"] * (not precise), iteration, edges)
            self._point = self._higher(target, here, noise)
            draws *= 2 if quiet and may_grow else 1
        return Found(None, ["not_converged"])


class TvEm(TvEstimator, WithHoldBack):
    """Maximum likelihood by simulated EM, with Louis' standard errors. The se of loglik is its
    Monte Carlo error."""

    name = "tv_gqarch_m.em"
    revision = 2
    batching = Batching(shares_lanes=False)
    advice = {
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

    @checks_settings
    def _check_fixed(self) -> None:
        for name in self.fixed.keys() - NAMES:
            raise SettingError(f"fixed.{name}", f"is not a parameter. {suggest(name, NAMES)}")
        check_ranges(self.fixed, "fixed.")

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
                theta = found.table[: len(NAMES), 0]
                loglik = log_likelihood(self.particles, theta, y / scale, scale, state)
                table[row, -4:-1, 0] = criteria(loglik[0], len(NAMES) - len(held), len(y))
                table[row, -4, 1], table[row, -1, 0] = loglik[1], found.iterations
        table[:, [_REPORTED.index(name) for name in ("sigma_u", "persistence")], -1] = np.nan

        def paths(row: int) -> Paths:
            records, scale = ascents[row].traced(), scales[row]
            ends = records.ends.transpose(1, 2, 0).reshape(-1, len(records.ends))
            return self.traced(records, np.full(_CHAINS, scale), common.records(ends, scale)[None])

        warnings = {name: flags.pop(name) for name in _WARNINGS}
        return FitResult(Estimates(table, flags, warnings, (), {"on_bound": edges}), later=paths)
