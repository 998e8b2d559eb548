"""The base of every MCMC method: its settings, the running of chains, and their summaries."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Annotated, ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from volsim.core.base import Estimator, Process
from volsim.core.batch import Batch, Layout
from volsim.core.estimates import Estimates, Flags, blank_table, in_any
from volsim.core.fit_result import FitResult, Paths
from volsim.core.priors import FAMILIES, Prior, Priors, Support, check_priors, ends_of, fixed_values
from volsim.core.settings import SettingError, Whole
from volsim.inference import posterior
from volsim.inference.diagnostics import effective_draws, geweke
from volsim.inference.posterior import HUGE
from volsim.numerics import Bools, Floats, lane_count
from volsim.numerics.arrays import empty_lanes
from volsim.numerics.streams import States, Streams

_MAX_ITERATIONS = 10**9
_MAX_KEPT = 10**7  # draws × chains × parameters, held in memory for each lane
_FEW_EFFECTIVE_DRAWS = 100
CHAINS_IN_A_FIT = 4

SELF_TUNING_ADVICE = {
    "stuck": "a parameter never moved. Try more burn_in, and check the priors",
    "low_ess": f"under {_FEW_EFFECTIVE_DRAWS} effective draws. Try more draws, or raise thin",
}
"""The advice that replaces `Mcmc.advice` in a sampler that has no proposal to choose."""

BurnIn = Annotated[Whole, Field(ge=0, le=_MAX_ITERATIONS)]
Draws = Annotated[Whole, Field(ge=2)]


class Schedule(NamedTuple):
    """How long one chain runs, and where its kept draws go among those of all the chains."""

    burn_in: int
    draws: int
    thin: int
    offset: int
    in_a_fit: bool

    @property
    def slots(self) -> slice:
        return slice(self.offset, self.offset + self.draws)


class Outcome(NamedTuple):
    """The result of running one chain on the dataset in each lane."""

    acceptance: Floats  # (lanes,)
    failures: Flags
    paths: Paths = Paths()
    warnings: Flags = {}
    extras: tuple[Floats, ...] = ()
    """An array for each of `Mcmc.extras`: (lanes,), or (2, lanes) with standard errors second."""


Chain = Callable[[slice, States, Schedule, Floats], Outcome]
"""Runs one chain on the dataset in each lane, and fills a (parameters, draws, lanes) array with
the parameters that are not constant."""


class _Group(NamedTuple):
    """The datasets in the lanes, whose chains have run."""

    rows: slice
    draws: Floats  # (sampled parameters, draws of all chains, lanes)
    outcomes: list[Outcome]


def mean_of_chains(values: Iterable[Floats]) -> Floats:
    """Average the chains' estimates, in row 0, and combine any standard errors, in row 1."""
    each = list(values)
    errors = np.sqrt(sum(np.square(chain[1:2]) for chain in each))
    return np.concatenate([sum(chain[:1] for chain in each), errors]) / len(each)


class Mcmc(Estimator):
    advice = {
        "stuck": "a parameter never moved. Try another proposal",
        "low_ess": f"under {_FEW_EFFECTIVE_DRAWS} effective draws. Try more, or a new proposal",
    }
    study_only = frozenset({"diagnostics"})
    derived: ClassVar[frozenset[str]] = frozenset()
    """Quantities derived from the others. They can be constant, so mixing is not judged by them."""
    unbounded: ClassVar[frozenset[str]] = frozenset()
    """Derived quantities that may be infinite, or have no mean. Their estimate is the median."""
    supports: ClassVar[Mapping[str, Support]] = {}
    """The support of each parameter that cannot take every real value."""

    burn_in: BurnIn = 5000
    """Iterations discarded at the start of each chain."""
    draws: Draws = 10_000
    """Draws kept from each chain."""
    thin: Annotated[Whole, Field(ge=1)] = 1
    """Iterations per kept draw."""
    chains: Annotated[Whole, Field(ge=1, le=1000)] = 1
    """Chains per dataset. Their draws are pooled. In a fit the default is 4."""
    priors: Priors = Field(default={})
    """Priors by parameter, in place of the default ones."""
    diagnostics: bool = False
    """In a study, also report each parameter's effective draws and Geweke's z."""

    @abstractmethod
    def prior_families(self, layout: Layout) -> dict[str, Sequence[str]]:
        """Each parameter of the model, in order, with the priors that it can have."""

    @abstractmethod
    def prepare(self, batch: Batch) -> Chain: ...

    @abstractmethod
    def process_at(self, values: Mapping[str, float], layout: Layout) -> Process:
        """The process that this method assumes, with these values of its parameters."""

    def default_priors(self, layout: Layout) -> dict[str, Prior]:
        """The default priors that are proper. A parameter that is left out has an improper one."""
        return {}

    def all_priors(self, layout: Layout) -> dict[str, Prior | None]:
        """Each parameter's prior, in order: the user's, else the default, or None if improper."""
        known = self.default_priors(layout) | self.priors
        return {name: known.get(name) for name in self.prior_families(layout)}

    def improper(self, layout: Layout) -> list[str]:
        return [name for name, prior in self.all_priors(layout).items() if prior is None]

    def quantities(self, layout: Layout) -> list[str]:
        """The names of the parameters and derived quantities that have a posterior, in order."""
        return list(self.prior_families(layout))

    def model_parameters(self, layout: Layout) -> list[str]:
        return [name for name in self.quantities(layout) if name not in self.derived]

    def extras(self, layout: Layout) -> list[str]:
        """The names of further statistics of each chain, which are averaged over the chains."""
        return []

    def chain_for(self, batch: Batch) -> Chain:
        return self.prepare(batch)

    def from_stated(self, values: Mapping[str, Floats]) -> dict[str, Floats]:
        """Convert prior draws to parameters, where a prior is stated in units of a parameter."""
        return dict(values)

    def constants_in(self, layout: Layout) -> dict[str, float]:
        """The quantities that fixed priors determine."""
        return fixed_values(self.priors)

    def support(self, name: str) -> Support | None:
        return self.supports.get(name)

    def families_on_supports(self, names: Iterable[str]) -> dict[str, Sequence[str]]:
        """The `prior_families` of a sampler that takes every prior that suits a support."""
        return {name: FAMILIES[self.support(name)] for name in names}

    def admits(self, values: Mapping[str, Floats]) -> Bools:
        """Which of these sets of values are in the region that the priors are truncated to."""
        ranges = ((x, ends_of(own)) for name, x in values.items() if (own := self.support(name)))
        inside = np.ones(len(next(iter(values.values()))), bool)
        in_range = ((low < x) & (x < high) for x, (low, high) in ranges)
        return np.logical_and.reduce([inside, *in_range])

    def check_calibration(self, layout: Layout) -> None:
        """Raise `SettingError` if datasets drawn from its priors would be no fair test of it."""

    def layout_to_calibrate(self, layout: Layout) -> Layout:
        """The layout of [calibrate], with any series and regressors that its model sets."""
        return layout

    def remedy(self) -> str | None:
        """What to try if the chains mix badly, besides running them for longer."""
        return None

    def sampled(self, layout: Layout) -> list[str]:
        constants = self.constants_in(layout)
        return [name for name in self.quantities(layout) if name not in constants]

    @property
    def iterations(self) -> int:
        """For each dataset, over all its chains."""
        return self.chains * (self.burn_in + self.draws * self.thin)

    def parameters(self, layout: Layout) -> list[str]:
        checked = self.sampled(layout) if self.diagnostics else []
        checks = [f"{kind}_{name}" for kind in ("ess", "geweke") for name in checked]
        return [*self.quantities(layout), "acceptance", *self.extras(layout), *checks]

    def check(self, layout: Layout) -> None:
        check_priors(self.priors, self.prior_families(layout), self.support)
        if (kept := self.draws * self.chains * len(self.quantities(layout))) > _MAX_KEPT:
            raise SettingError(
                "draws",
                f"× chains × parameters is {kept:,}, and the limit is {_MAX_KEPT:,}. "
                "Keep fewer draws, and raise thin",
            )
        if self.iterations > _MAX_ITERATIONS:
            problem = f"asks for {self.iterations:,} iterations. The limit is {_MAX_ITERATIONS:,}"
            raise SettingError("", problem)
        if self.diagnostics and self.draws < 20:
            raise SettingError("diagnostics", f"needs at least 20 draws, not {self.draws}")

    def _run(self, batch: Batch, chains: Sequence[Streams], in_a_fit: bool) -> Iterator[_Group]:
        """Run the chains on a dataset in each lane. Each group overwrites the previous draws."""
        chain, states = self.chain_for(batch), [streams.states() for streams in chains]
        draws = empty_lanes(len(self.sampled(batch.layout)), len(chains) * self.draws)
        for first in range(0, len(batch.y), lane_count()):
            rows, outcomes = slice(first, min(first + lane_count(), len(batch.y))), []
            for number, state in enumerate(states):
                lengths = (self.burn_in, self.draws, self.thin, number * self.draws)
                outcomes.append(chain(rows, state[rows], Schedule(*lengths, in_a_fit), draws))
            yield _Group(rows, draws, outcomes)

    def _summarise(self, group: _Group, layout: Layout) -> Estimates:
        names, sampled = self.parameters(layout), self.sampled(layout)
        table, count = blank_table(lane_count(), len(names)), group.rows.stop - group.rows.start
        for name, value in self.constants_in(layout).items():
            table[:, names.index(name), :4] = value, 0, value, value
        by_chain = zip(*((each.acceptance, *each.extras) for each in group.outcomes), strict=True)
        for name, values in zip(("acceptance", *self.extras(layout)), by_chain, strict=True):
            pooled = mean_of_chains([np.atleast_2d(each) for each in values])
            table[:, names.index(name), : len(pooled)] = pooled.T
        stuck, slow = np.zeros((2, lane_count()), bool)
        for name, draws in zip(sampled, group.draws, strict=True):
            row = table[:, names.index(name)]
            if name in self.unbounded:
                row[:, [0, 2, 3]] = posterior.median_and_interval(draws)
                continue
            row[:, :4], effective = posterior.summary_at_any_scale(draws)
            if name not in self.derived:
                slow |= effective < _FEW_EFFECTIVE_DRAWS
                chains = draws.reshape(-1, self.draws, lane_count())
                stuck |= row[:, 1] == 0 if len(chains) == 1 else _any_constant(chains)
        if self.diagnostics:
            table[:, len(names) - 2 * len(sampled) :] = self._diagnose(group.draws, sampled)
        infinite = tuple(i for i, name in enumerate(names) if name in self.unbounded)
        own = in_any([each.warnings for each in group.outcomes])
        warnings = {"stuck": stuck[:count], **own, "low_ess": slow[:count]}
        failures = in_any([each.failures for each in group.outcomes])
        return Estimates(table[:count], failures, warnings, infinite)

    def _diagnose(self, draws: Floats, names: list[str]) -> Floats:
        """Each parameter's effective draws, summed over chains, and the first chain's Geweke z."""
        table = blank_table(lane_count(), 2 * len(names))
        for i, name in enumerate(names):
            steady = 1 / draws[i] if name in self.unbounded else draws[i]
            unit = posterior.units_of(steady.mean(axis=0))
            chains = (steady / unit).reshape(-1, self.draws, lane_count())
            table[:, i, 0] = sum(map(effective_draws, chains))
            z, p_value = geweke(chains[0])
            # A chain that never moves has no z, and must not become a failure on that account.
            table[:, len(names) + i, 0] = np.nan_to_num(z, posinf=HUGE, neginf=-HUGE)
            table[:, len(names) + i, -1] = np.nan_to_num(p_value)
        return table

    def _pooled_groups(self, batch: Batch, streams: Streams) -> Iterator[_Group]:
        return self._run(batch, [streams.child("chain", i) for i in range(self.chains)], False)

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        groups = self._pooled_groups(batch, streams)
        return Estimates.join([self._summarise(group, batch.layout) for group in groups])

    def fit(self, batch: Batch, streams: Streams) -> FitResult:
        def fit_result(group: _Group) -> FitResult:
            draws = np.moveaxis(group.draws, 2, 0)[: group.rows.stop - group.rows.start].copy()
            return FitResult(self._summarise(group, batch.layout), draws, group.outcomes[0].paths)

        return FitResult.join([fit_result(group) for group in self._run(batch, [streams], True)])

    def count_below(
        self, batch: Batch, values: Mapping[str, Floats], streams: Streams
    ) -> Estimates:
        """The rank statistics of a calibration: how many draws are below each true value."""
        sampled = self.sampled(batch.layout)

        def counts(group: _Group) -> Estimates:
            summary = self._summarise(group, batch.layout)
            table = blank_table(len(summary.table), len(values))
            for i, (name, value) in enumerate(values.items()):
                draws = group.draws[sampled.index(name), :, : len(table)]
                below = (draws < value[group.rows]).sum(axis=0)
                table[:, i, 0] = np.where(np.isfinite(draws).all(axis=0), below, np.nan)
            return Estimates(table, summary.failures, summary.warnings)

        return Estimates.join([counts(group) for group in self._pooled_groups(batch, streams)])


def runs_of(method: Estimator) -> int:
    """The number of independent runs that make up the fit of one series."""
    return method.chains if isinstance(method, Mcmc) else 1


def _any_constant(chains: Floats) -> Bools:
    """Whether some chain of (chains, draws, lanes) never moved, for each lane."""
    suspect = chains[:, 0] == chains[:, -1]
    are_stuck = suspect & (chains == chains[:, :1]).all(axis=1) if suspect.any() else suspect
    return are_stuck.any(axis=0)
