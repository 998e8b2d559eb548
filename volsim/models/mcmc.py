"""What every MCMC method shares: its settings, and the way from chains to a table of estimates."""

from abc import abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, ClassVar, NamedTuple

import numpy as np
from pydantic import Field

from volsim.models.base import Estimator, Flags, Layout, blank_table
from volsim.models.priors import Priors, check_priors, fixed_values
from volsim.models.settings import SettingError, Whole
from volsim.numerics import WIDTH, Floats
from volsim.numerics.streams import States, Streams

MAX_ITERATIONS = 10**9
MAX_KEPT = 10**7  # draws × chains × parameters, held in memory for each lane
FEW_EFFECTIVE_DRAWS = 100


class Schedule(NamedTuple):
    """How long one chain runs, and where its kept draws go among those of all the chains."""

    burn_in: int
    draws: int
    thin: int
    offset: int


Chain = Callable[[slice, States, Schedule, Floats], Floats]
"""Runs one chain on each of up to WIDTH datasets. It fills a (parameters, draws, WIDTH) array with
the parameters that are not fixed, and returns each lane's acceptance rate."""


class Mcmc(Estimator):
    advice: ClassVar[Mapping[str, str]] = {
        "stuck": "a parameter never moved. Try another proposal",
        "low_ess": f"under {FEW_EFFECTIVE_DRAWS} effective draws. Try more, or a new proposal",
    }

    burn_in: Annotated[Whole, Field(ge=0, le=MAX_ITERATIONS)] = 5000
    """Iterations discarded at the start of each chain."""
    draws: Annotated[Whole, Field(ge=2)] = 10_000
    """Draws kept from each chain."""
    thin: Annotated[Whole, Field(ge=1)] = 1
    """Iterations per kept draw."""
    chains: Annotated[Whole, Field(ge=1, le=1000)] = 1
    """Chains per dataset. Their draws are pooled."""
    priors: Priors = Field(default={})
    """Priors by parameter, in place of the flat ones."""

    @abstractmethod
    def prior_families(self, layout: Layout) -> dict[str, Sequence[str]]:
        """Each parameter of the model, in order, with the priors that it can have."""

    @property
    def iterations(self) -> int:
        return self.chains * (self.burn_in + self.draws * self.thin)

    def parameters(self, layout: Layout) -> list[str]:
        return [*self.prior_families(layout), "acceptance"]

    def check(self, layout: Layout) -> None:
        families = self.prior_families(layout)
        check_priors(self.priors, families)
        if (kept := self.draws * self.chains * len(families)) > MAX_KEPT:
            raise SettingError(
                "draws",
                f"× chains × parameters is {kept:,}, and the limit is {MAX_KEPT:,}. "
                "Keep fewer draws, and raise thin",
            )
        if self.iterations > MAX_ITERATIONS:
            raise SettingError(
                "", f"asks for {self.iterations:,} iterations. The limit is {MAX_ITERATIONS:,}"
            )

    def run_chains(self, chain: Chain, layout: Layout, streams: Streams) -> tuple[Floats, Flags]:
        """The table of posterior summaries, and the warnings about it."""
        from volsim.inference.posterior import summarise_draws

        names, fixed = list(self.prior_families(layout)), fixed_values(self.priors)
        free = [i for i, name in enumerate(names) if name not in fixed]
        datasets = len(streams.replicates)
        padded = -(-datasets // WIDTH) * WIDTH
        table, effective = blank_table(padded, len(names) + 1), np.empty((padded, len(free)))
        for name, value in fixed.items():
            table[:, names.index(name), :4] = value, 0, value, value

        states = [streams.child("chain", number).states() for number in range(self.chains)]
        draws = np.empty((len(free), self.chains * self.draws, WIDTH))
        for first in range(0, datasets, WIDTH):
            rows, acceptance = slice(first, first + WIDTH), np.zeros(WIDTH)
            for number, state in enumerate(states):
                schedule = Schedule(self.burn_in, self.draws, self.thin, number * self.draws)
                acceptance += chain(rows, state[rows], schedule, draws)
            table[rows, -1, 0] = acceptance / self.chains
            for i, parameter in enumerate(free):
                table[rows, parameter, :4], effective[rows, i] = summarise_draws(draws[i])

        warnings = {
            "stuck": (table[:datasets, free, 1] == 0).any(axis=1),
            "low_ess": (effective[:datasets] < FEW_EFFECTIVE_DRAWS).any(axis=1),
        }
        return table[:datasets], warnings
