"""The target.* methods, each of which estimates the target's moments from its own draws."""

import math
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from volsim.core.base import Batching, Estimator
from volsim.core.batch import Batch, Layout
from volsim.core.distributions.kernels import uniforms
from volsim.core.estimates import Estimates
from volsim.core.settings import Real, SettingError, Whole
from volsim.inference.asymptotic import normal_table
from volsim.models.sampling import samplers
from volsim.models.sampling.process import MOMENTS
from volsim.numerics import Floats
from volsim.numerics.elementwise import log_of
from volsim.numerics.streams import Streams

_FEWEST = 100  # effective draws or candidates, below which an error cannot be trusted

Count = Annotated[Whole, Field(ge=0, le=10**6)]


def _powers(x: Floats) -> Floats:
    """The first three powers of the draws, as (replicates, MOMENTS, draws)."""
    return np.stack([x, x * x, x * x * x], axis=1)


def _table(powers: Floats, variances: Floats) -> Floats:
    return normal_table(powers.mean(axis=2), variances, tested=False)


def _of_accepted(found: samplers.Accepted) -> Estimates:
    powers = _powers(found.draws)
    table = _table(powers, powers.var(axis=2, ddof=1) / powers.shape[2])
    return Estimates(table, {"no_bound": found.unbounded}).extended(found.acceptance)


class _Sampler(Estimator):
    batching = Batching(reads_data=False)

    def parameters(self, layout: Layout) -> list[str]:
        return [*MOMENTS, "acceptance"]

    def check(self, layout: Layout) -> None:
        if layout.target is None:
            problem = 'draws from a density, so it needs a study with model = "target"'
            raise SettingError("", problem)

    def seconds(self, layout: Layout) -> float:
        return 1e-7 * layout.n


class _WithProposal(_Sampler):
    revision = 2

    proposal_mean: Annotated[Real, Field(ge=-1e30, le=1e30)] = 0.0
    """The mean of the proposal. A chain starts here."""
    proposal_sd: Annotated[Real, Field(ge=1e-30, le=1e30)] = 2.0
    """The standard deviation of the proposal."""
    proposal_nu: Annotated[Real, Field(gt=2, le=1e6)] | None = None
    """The degrees of freedom of a t proposal. By default the proposal is normal."""

    @property
    def proposal(self) -> samplers.CandidateDensity:
        return samplers.CandidateDensity(self.proposal_mean, self.proposal_sd, self.proposal_nu)


class Rejection(_WithProposal):
    """Rejection sampling, under the least multiple of the proposal that covers the target. It
    estimates the first three moments about zero."""

    name = "target.rejection"
    advice = {
        "no_bound": "the target over the proposal has no bound, or one so high that under 1 in "
        "10,000 candidates would be accepted. Widen the proposal, or set proposal_nu"
    }

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        f, n = batch.layout.target, batch.layout.n
        return _of_accepted(samplers.rejection(f, self.proposal, n, streams))


class RatioOfUniforms(_Sampler):
    """Kinderman and Monahan's ratio of uniforms, centred on the mode. It needs no proposal."""

    name = "target.ratio_of_uniforms"
    advice = {
        "no_bound": "the density, or x² times it, has no bound, or one so high that under 1 in "
        "10,000 candidates would be accepted"
    }

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        f, n = batch.layout.target, batch.layout.n
        return _of_accepted(samplers.ratio_of_uniforms(f, n, streams))


class Resampling(_WithProposal):
    """Importance resampling. It reports Kish's effective number of candidates."""

    name = "target.resampling"
    advice = {
        "no_mass": "no candidate fell where the target has mass. Move or widen the proposal",
        "low_ess": f"under {_FEWEST} effective candidates. Move or widen the proposal",
    }

    candidates: Annotated[Count, Field(ge=2)] = 10_000
    """The number of candidates from the proposal, among which the n draws are resampled."""

    def parameters(self, layout: Layout) -> list[str]:
        return [*MOMENTS, "effective_candidates"]

    def seconds(self, layout: Layout) -> float:
        return 1e-7 * layout.n + 4e-8 * self.candidates

    def footprint(self, layout: Layout) -> int:
        return 2 * (layout.n + self.candidates)

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        f, g, n = batch.layout.target, self.proposal, batch.layout.n
        draws, candidates, chances = samplers.resampling(f, g, self.candidates, n, streams)
        powers, each, w = _powers(draws), _powers(candidates), chances[:, None]
        errors = w * (each - (w * each).sum(axis=2, keepdims=True))
        table = _table(powers, np.square(errors).sum(axis=2) + powers.var(axis=2, ddof=1) / n)
        effective = 1 / np.square(chances).sum(axis=1)
        found = Estimates(table, {"no_mass": np.isnan(effective)}, {"low_ess": effective < _FEWEST})
        return found.extended(effective)


class Metropolis(_WithProposal):
    """Metropolis-Hastings. Its standard errors are by batch means."""

    name = "target.metropolis"
    advice = {"low_ess": f"under {_FEWEST} effective draws. Raise n, or change the proposal"}

    sampler: Literal["independence", "random_walk", "tailored"] = "independence"
    """Where the proposal is centred: at proposal_mean ("independence"), or at the last draw
    ("random_walk"). A "tailored" one matches the slope and the curvature of the log density at the
    last draw, unless that would make it wider than proposal_sd."""
    burn_in: Count = 1000
    """Iterations discarded before the n draws."""

    def seconds(self, layout: Layout) -> float:
        return (layout.n + self.burn_in) * (2e-7 if self.sampler == "tailored" else 5e-8)

    def footprint(self, layout: Layout) -> int:
        """An understated footprint, since small batches would make each step mostly overhead."""
        return (layout.n + self.burn_in) // 4 + 1

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        f, g, n = batch.layout.target, self.proposal, batch.layout.n
        shocks = g.shocks(streams, self.burn_in + n).T.copy()
        log_uniforms = log_of(uniforms(streams.child("dice"), self.burn_in + n).T)
        states = getattr(samplers, self.sampler)(f, g, shocks, log_uniforms)
        x = states[self.burn_in :].T.copy()
        powers, length = _powers(x[:, 1:]), math.isqrt(n)
        means = powers[..., n % length :].reshape(*powers.shape[:2], -1, length).mean(axis=3)
        variances = means.var(axis=2, ddof=1) / means.shape[2]
        slow = ~(powers[:, 0].var(axis=1) > _FEWEST * variances[:, 0])
        found = Estimates(_table(powers, variances), warnings={"low_ess": slow})
        return found.extended((x[:, 1:] != x[:, :-1]).mean(axis=1))
