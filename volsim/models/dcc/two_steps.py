"""The estimates of dcc.mle on a batch: the margins' first, and then the correlations'."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from volsim.core.batch import Batch
from volsim.core.distributions.base import Distribution, Shapes
from volsim.core.estimates import Estimates, Flags, plain_table
from volsim.core.joint.pairs import Pairs, adjacent_pairs, all_pairs, reported_pairs
from volsim.inference.asymptotic import normal_table
from volsim.inference.criteria import criteria
from volsim.models.dcc import copula
from volsim.models.dcc.margins import FittedMargin, Margins
from volsim.models.dcc.recursion import Recursion, fall_weight, falls, scaled
from volsim.models.dcc.second_step import NAMES, NU, Estimated, SecondStep
from volsim.numerics import Floats
from volsim.numerics.dense import cholesky, cross_sums, total
from volsim.numerics.elementwise import log_of
from volsim.numerics.recursions.interpreter import on_arrays


def _mean_correlations(recursion: Recursion, z: Floats, pairs: Pairs) -> Floats:
    """The table of S scaled to a unit diagonal.

    To the first order its error is the mean of zᵢzⱼ − Rᵢⱼ(zᵢ² + zⱼ²)/2, which no earlier date
    predicts, over 1 − κ. Here κ is the share of that error which the recursion feeds back. The
    margins' estimates have no effect on it if the correlations are constant, and little otherwise.
    """
    (a, b, g, s, _), one, other = recursion, z[:, pairs.first], z[:, pairs.second]
    rho = scaled(s)[:, pairs.first, pairs.second]
    news = one * other - recursion.correlations(z, pairs) * (one * one + other * other) / 2
    feedback = (a[:, None] + g[:, None] * (0.25 + rho / (2 * np.pi))) / (1 - b[:, None])
    variances = total(news * news) / np.square(z.shape[2] * (1 - feedback))
    return normal_table(rho, np.where(feedback < 0.999, variances, np.nan))


def _warnings(margins: Sequence[FittedMargin], own: Flags, pairs: int) -> Flags:
    """The parameters that each warning of both steps concerns. `own` has the second step's."""
    (count, shared), concerns = next(iter(own.values())).shape, {}
    for reason in dict.fromkeys([*(x for each in margins for x in each.estimates.warnings), *own]):
        parts = [own.get(reason, np.zeros((count, shared), bool)), np.zeros((count, pairs), bool)]
        for found, *_ in margins:
            named = found.concerns.get(reason, np.ones(found.table.shape[:2], bool))
            named = np.where(named.any(axis=1, keepdims=True), named, True)
            parts.append(found.warnings.get(reason, np.zeros(count, bool))[:, None] & named)
        concerns[reason] = np.hstack(parts)
    return concerns


def _log_density(dist: Distribution, shapes: Shapes, z: Floats) -> Floats:
    return on_arrays(lambda x: [dist.log_density(x, x[""], x[""] * x[""])], {**shapes, "": z})[0]


@dataclass(frozen=True)
class TwoSteps:
    margins: Margins
    likelihood: str
    is_asymmetric: bool
    is_copula: bool
    absent: Mapping[str, float]  # the parameters that the model lacks, at values that remove them
    free_count: int

    @functools.cached_property
    def _pairs(self) -> Pairs:
        return reported_pairs(self.margins.whole.series)

    @functools.cached_property
    def _held(self) -> dict[str, float]:
        return {name: x for name, x in self.margins.fixed.items() if name in NAMES} | {
            **self.absent
        }

    @property
    def _is_sparse(self) -> bool:
        """Whether the estimates need only the adjacent pairs of S."""
        has_few = len(self._pairs.first) < self.margins.whole.series
        return self.likelihood == "adjacent_pairs" and has_few and not self.is_asymmetric

    def targets(self, z: Floats, only_adjacent: bool) -> tuple[Floats, Floats]:
        """S and N. A fixed correlation takes the place of the sample's own in S."""
        s, fixed = cross_sums(z, z, only_adjacent) / z.shape[2], self.margins.fixed
        for name, i, j in zip(self._pairs.names, *self._pairs, strict=True) if fixed else ():
            if name in fixed:
                s[:, i, j] = s[:, j, i] = fixed[name] * np.sqrt(s[:, i, i] * s[:, j, j])
        if not self.is_asymmetric:
            return s, np.zeros_like(s)
        return s, cross_sums(falls(z), falls(z)) / z.shape[2]

    def _step_on(self, z: Floats, nus: Floats | None = None) -> SecondStep:
        (count, k, _), (s, falling) = z.shape, self.targets(z, self._is_sparse)
        delta = fall_weight(s, falling) if self.is_asymmetric else np.zeros(count)
        blocks = np.transpose(all_pairs(k) if self.likelihood == "all_pairs" else adjacent_pairs(k))
        members = np.arange(k)[None] if self.likelihood == "full" else blocks
        targets_are_free = self.margins.fixed.keys().isdisjoint(self._pairs.names)
        return SecondStep(z, members, (s, falling, delta), self._held, targets_are_free, nus)

    def _elliptical(self, margins: Sequence[FittedMargin]) -> tuple[SecondStep, Estimated, Floats]:
        """The second step, its optimum with the log likelihood of the data, and the variances."""
        each = [x.standardised for x in margins if x.standardised]
        step = self._step_on(np.stack([x.z for x in each], axis=1))
        optimum = step.maximise()
        loglik = optimum.loglik - total(np.transpose([x.log_sd for x in each]))
        return step, optimum._replace(loglik=loglik), step.variances(optimum, each)

    def _with_copula(
        self, batch: Batch, margins: Sequence[FittedMargin]
    ) -> tuple[SecondStep, Estimated, Floats]:
        names = self.margins.numbered(self.margins.reported)
        values = np.hstack([each.estimates.table[..., 0] for each in margins])
        zs, points, logliks = [], [], []
        for row, own in enumerate(values.tolist()):
            point, paths = dict(zip(names, own, strict=True)), [x.paths(row) for x in margins]
            z, sd = self.margins.errors(batch.only(row), point, paths)
            dists = [self.margins.each[i].errors(point, i) for i in range(len(z))]
            zs.append(z)
            points.append([copula.quantiles(*each) for each in dists])
            wanted = zip(dists, z, strict=True) if self.likelihood == "full" else ()
            logliks.append(
                sum(total(_log_density(*x, y)) for x, y in wanted) - total(log_of(sd.ravel()))
            )
        second = copula.CopulaStep(np.array(zs), np.array(points), self._step_on)
        step, optimum, variances = second.fit(self._held.get("nu"))
        return step, optimum._replace(loglik=optimum.loglik + logliks), variances

    def estimates(self, batch: Batch, margins: Sequence[FittedMargin]) -> Estimates:
        found = self._with_copula(batch, margins) if self.is_copula else self._elliptical(margins)
        (step, optimum, variances), count = found, len(batch.y)
        shared = [i for i, name in enumerate(NAMES) if name not in self.absent]
        own = normal_table(optimum.values, variances)
        own[:, NU, -1] = np.nan  # zero is no value of ν to test
        recursion = Recursion._make([*optimum.values.T[:NU], *step.targets])
        parts = [own[:, shared], _mean_correlations(recursion, step.z, self._pairs)]
        parts += [each.estimates.table for each in margins]
        if self.likelihood == "full":
            parts.append(plain_table(criteria(optimum.loglik, self.free_count, step.z.shape[2])))
        table = np.concatenate(parts, axis=1)
        on_bound = optimum.is_held & [name not in self._held for name in NAMES]
        flags = {
            "on_bound": on_bound[:, shared],
            "singular_hessian": np.isnan(variances[:, shared]),
        }
        concerns = {
            reason: np.pad(about, [(0, 0), (0, table.shape[1] - about.shape[1])])
            for reason, about in _warnings(margins, flags, len(self._pairs.first)).items()
        }
        warnings = {reason: np.asarray(about.any(axis=1)) for reason, about in concerns.items()}
        failures = {
            f"{reason}: in {batch.layout.name(i)}": raised
            for i, each in enumerate(margins)
            for reason, raised in each.estimates.failures.items()
        }
        failures["singular"] = (
            np.zeros(count, bool) if self._is_sparse else cholesky(step.targets[0])[1]
        )
        failures["not_converged"] = ~optimum.converged
        return Estimates(table, failures, warnings, (), concerns)
