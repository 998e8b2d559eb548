"""The base of the MCMC methods that can also estimate their model's marginal likelihood."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Annotated, ClassVar, Literal, get_args

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from volsim.core.batch import Batch, Layout
from volsim.core.evidence.joint import Joint, Likelihood
from volsim.core.evidence.methods import FEWEST_TERMS, Evidence
from volsim.core.hold_back import WithHoldBack
from volsim.core.mcmc import Chain, Mcmc, Outcome, Schedule
from volsim.core.settings import SettingError, Whole, listed
from volsim.numerics import Floats, lane_count
from volsim.numerics.streams import States, offspring

Method = Literal["prior", "importance", "gelfand_dey", "newton_raftery", "chib", "chib_jeliazkov"]
Methods = Annotated[
    list[Method],
    BeforeValidator(listed),
    AfterValidator(lambda given: [each for each in get_args(Method) if each in given]),
]

ADVICE = {
    "unstable": "the harmonic mean (newton_raftery) usually has infinite variance. It overstates "
    "the marginal likelihood by far more than its se, so use another method",
    "few_terms": "a marginal likelihood rests on a few draws, so it and its se can be far off. "
    "Raise marginal_draws, or narrow the priors",
    "no_prior_mass": "no draw from the priors fell in the region that they are truncated to, so "
    "the marginal likelihood cannot be scaled. Narrow them, or leave out marginal_likelihood",
}
OUTPUT = frozenset({"marginal_likelihood", "marginal_draws"})


class WithEvidence(Mcmc, WithHoldBack):
    """An MCMC method with the setting `marginal_likelihood`.

    A subclass must add `ADVICE` to its `advice`, and `OUTPUT` to its `fit_only` and `study_only`.
    """

    advice: ClassVar[Mapping[str, str]] = {**Mcmc.advice, **ADVICE}
    fit_only: ClassVar[frozenset[str]] = OUTPUT
    study_only: ClassVar[frozenset[str]] = Mcmc.study_only | OUTPUT
    has_ordinate: ClassVar[bool] = False

    marginal_likelihood: Methods = Field(default=[])
    """Report log_ml_<method> for each of these: "importance", "prior", "gelfand_dey",
    "newton_raftery", "chib" or "chib_jeliazkov". Its se is its numerical error."""
    marginal_draws: Annotated[Whole, Field(ge=100, le=10**6)] = 20_000
    """The number of fresh draws that a marginal_likelihood method makes for each chain."""

    @abstractmethod
    def likelihood(self, batch: Batch) -> Likelihood:
        """The likelihood function of the batch's single dataset."""

    def extras(self, layout: Layout) -> list[str]:
        return super().extras(layout) + [f"log_ml_{each}" for each in self.marginal_likelihood]

    def check(self, layout: Layout) -> None:
        super().check(layout)
        key, free = "marginal_likelihood", len(self.sampled(layout))
        if not self.marginal_likelihood:
            if "marginal_draws" in self.identity():
                raise SettingError("marginal_draws", f"has no effect without {key}")
        elif improper := self.improper(layout):
            raise SettingError(key, f"needs proper priors. Give one to {', '.join(improper)}")
        elif "chib" in self.marginal_likelihood and not self.has_ordinate:
            raise SettingError(key, f'"chib" is not offered by {self.name}. Use "chib_jeliazkov"')
        elif not free or self.draws < 100 + 10 * free:
            raise SettingError(key, f"needs a free parameter, and {100 + 10 * free} draws")
        elif self.marginal_draws * free > 10**7:
            raise SettingError("marginal_draws", "× parameters must be at most 10,000,000")

    def seconds_for_evidence(self, layout: Layout) -> float:
        each = 1e-7 * len(self.quantities(layout)) + 2e-9 * layout.n
        return self.chains * len(self.marginal_likelihood) * self.marginal_draws * each

    def _evidence(self, batch: Batch, draws: Floats, state: Floats) -> Floats:
        """A `Log` for each method, and for the priors' mass, from (parameters, draws)."""
        layout = batch.layout
        priors = {name: prior for name, prior in self.all_priors(layout).items() if prior}
        streams = offspring(state, "evidence", count=self.marginal_draws)
        found = Evidence(
            Joint(self.likelihood(batch), priors, self.support, self.admits),
            dict(zip(self.sampled(layout), np.ascontiguousarray(draws), strict=True)),
            streams,
        )
        logs = [getattr(found, each)().over(found.mass) for each in self.marginal_likelihood]
        return np.array([*logs, found.mass])

    def chain_for(self, batch: Batch) -> Chain:
        inner, methods = super().chain_for(batch), self.marginal_likelihood

        def chain(rows: slice, states: States, schedule: Schedule, draws: Floats) -> Outcome:
            outcome, count = inner(rows, states, schedule, draws), len(states)
            own, found = draws[:, schedule.slots], np.ones((3, len(methods) + 1, lane_count()))
            for i, row in enumerate(range(rows.start, rows.stop)):
                found[..., i] = self._evidence(batch.only(row), own[..., i], states[i]).T
            value, variance, terms = found[:, :-1]
            failures = {**outcome.failures, "no_prior_mass": np.isnan(found[0, -1, :count])}
            sound = np.array(methods) != "newton_raftery"
            warnings = {
                "unstable": np.full(count, not sound.all()),
                "few_terms": np.logical_not((terms[sound, :count] >= FEWEST_TERMS).all(axis=0)),
            }
            extras = (*outcome.extras, *np.stack([value, np.sqrt(variance)], axis=1))
            return outcome._replace(
                failures=failures, warnings={**outcome.warnings, **warnings}, extras=extras
            )

        return chain if methods else inner
