"""Simulation-based calibration (Talts, Betancourt, Simpson, Vehtari and Gelman 2018).

Each replicate draws parameters from the method's priors and a dataset from those. If the method
samples the posterior, the rank of each true value among its draws is uniform.

That is checked by Neyman's (1937) smooth test. For n ranks u in (0, 1) and the Legendre polynomials
Pⱼ, its statistic is

    n Σⱼ (2j + 1) (mean of Pⱼ(2u − 1))²,    j = 1, …, 4.

Under uniformity it is χ² with four degrees of freedom. Its terms respond to a posterior that is
shifted, too narrow or wide, skewed, and wrong in its tails.
"""

import math
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar

import numpy as np
from numpy.polynomial import legendre
from pydantic import Field

from volsim.cells.cell import Kind
from volsim.core.batch import Batch, Layout
from volsim.core.estimates import Estimates
from volsim.core.mcmc import Mcmc
from volsim.core.priors import Prior
from volsim.core.regression.process import MAX_REGRESSORS, MAX_VALUES, Observations
from volsim.core.settings import SettingError, Settings, Whole, checks_settings, dotted, refusing
from volsim.errors import InputError
from volsim.numerics import Floats
from volsim.numerics.streams import Streams
from volsim.study.cell import SimulatedCell

SIGNIFICANCE = 0.001  # a sound sampler should seldom fail on any of its parameters
_USUAL_SERIES = 3

_MOST_ATTEMPTS = 20_000
_LEAST_MASS = 1e-3  # of a normal prior inside (−1, 1), which is drawn from by rejection
_EXAMPLES = {"normal": "[0, 1]", "beta": "[1, 1]", "gamma": "[2, 2]", "inverse_gamma": "[3, 2]"}
RANK_COLUMNS = ("mean_rank", "mean_rank_mcse", "coverage", "coverage_mcse", "p_value", "passed")

_FEWEST = 10


class Calibrate(Settings):
    """The [calibrate] table: what the priors leave open about the datasets."""

    name: ClassVar[str] = "[calibrate]"

    n: Observations = 100
    regressors: Annotated[Whole, Field(ge=1, le=MAX_REGRESSORS)] = 1
    dimension: Annotated[Whole, Field(ge=2)] | None = None

    @checks_settings
    def _check_size(self) -> None:
        if not self.regressors < self.n <= MAX_VALUES // self.regressors:
            most = MAX_VALUES // self.regressors
            raise SettingError("n", f"must be from {self.regressors + 1} to {most:,}")

    def layout(self, method: Mcmc) -> Layout:
        if self.dimension and not method.joint:
            raise InputError(f"calibrate.dimension has no effect on {method.name}")
        series = (self.dimension or _USUAL_SERIES) * method.joint
        return method.layout_to_calibrate(Layout(self.n, self.regressors, series=series))


def _draw_from_priors(method: Mcmc, layout: Layout, streams: Streams) -> dict[str, Floats]:
    """Parameters drawn from the priors. A replicate redraws until the model admits them."""
    priors = {name: prior for name, prior in method.all_priors(layout).items() if prior}
    values, wanted = dict[str, Floats](), np.ones(len(streams.replicates), bool)
    for attempt in range(_MOST_ATTEMPTS):
        own = streams.child("again", attempt) if attempt else streams
        for name, prior in priors.items():
            drawn = prior.on(method.support(name)).draw(own.child("prior", name))
            values[name] = np.where(wanted, drawn, values.get(name, drawn))
        if not (wanted := ~method.admits(values)).any():
            return method.from_stated(values)
    raise InputError(f"the priors of {method.name} have next to no mass where the model allows it")


@dataclass(frozen=True)
class CalibrationCell(SimulatedCell):
    kind: ClassVar[Kind] = "calibration"

    estimator: Mcmc
    settings: Calibrate

    def source(self) -> dict[str, Any]:
        return {"calibrate": self.settings.identity()}

    @property
    def layout(self) -> Layout:
        return self.settings.layout(self.estimator)

    @property
    def parameters(self) -> list[str]:
        constants = self.estimator.constants_in(self.layout)
        return [name for name in self.estimator.all_priors(self.layout) if name not in constants]

    def datasets(self, replicates: range) -> Batch:
        method, layout, streams = self.estimator, self.layout, self.draws(replicates)
        values = _draw_from_priors(method, layout, streams)
        key, batches = streams.child("data").key, []
        for i, replicate in enumerate(replicates):
            process = method.process_at({name: float(v[i]) for name, v in values.items()}, layout)
            batches.append(process.simulate(Streams(key, range(replicate, replicate + 1))))
        y, x = np.concatenate([b.y for b in batches]), np.concatenate([b.x for b in batches])
        return Batch(layout, y, x, has_unit_scale=True, is_continuous=True)

    def estimate(self, replicates: range, batch: Batch) -> Estimates:
        """The rank of each true value among the draws, jittered to be exactly uniform on (0, 1)."""
        method, streams = self.estimator, self.draws(replicates)
        values = _draw_from_priors(method, self.layout, streams)
        ranked = {name: values[name] for name in self.parameters}
        found = method.count_below(batch, ranked, streams)
        for i, name in enumerate(ranked):
            uniform = Prior("beta", (1.0, 1.0)).on("correlation")
            spread = (1 + uniform.draw(streams.child("tie", name))) / 2
            ranks = method.chains * method.draws + 1
            found.table[:, i, 0] = (found.table[:, i, 0] + spread) / (ranks)
        return found


def check_calibration(where: str, method: Mcmc, layout: Layout) -> None:
    priors, families = method.all_priors(layout), method.prior_families(layout)
    if improper := method.improper(layout):
        family = families[improper[0]][0]
        example = f"priors.{improper[0]} = {{ {family} = {_EXAMPLES[family]} }}"
        raise InputError(
            f"{where or method.name}: calibration draws from proper priors. Give one to "
            f"{', '.join(improper)}, as in {example}"
        )
    if method.constants_in(layout).keys() >= priors.keys():
        problem = "every parameter is fixed, so there is nothing to calibrate"
        raise InputError(f"{where or method.name}: {problem}")
    with refusing(where):
        if method.dates_skipped:
            raise SettingError("hold_back", "would change the likelihood that is to be tested")
        method.check_calibration(layout)
    for name, prior in priors.items():
        if prior and prior.family == "normal" and method.support(name) == "correlation":
            mean, sd = prior.arguments
            low, high = (math.erf((end - mean) / sd / math.sqrt(2)) for end in (-1, 1))
            if (high - low) / 2 < _LEAST_MASS:
                problem = f"{dotted(where, 'priors', name)} has too little mass between -1 and 1"
                raise InputError(problem)


def uniformity(values: Floats, significance: float) -> Floats:
    """Test each parameter's ranks for uniformity, giving (parameters, RANK_COLUMNS).

    `values` is (COLUMNS, parameters, replicates), with ranks as the estimates. Dropping a replicate
    because of its data biases no rank, but a pass needs over half of them to have succeeded.
    """
    ranks = values[0][:, ~np.isnan(values[0, 0])]
    table, count = np.full((len(ranks), len(RANK_COLUMNS)), np.nan), ranks.shape[1]
    table[:, -1] = False
    if count < _FEWEST:
        return table
    terms = legendre.legvander(2 * ranks - 1, 4).mean(axis=1)[:, 1:]
    half = count * (terms * terms * [3, 5, 7, 9]).sum(axis=1) / 2
    p_value, coverage = np.exp(-half) * (1 + half), (abs(ranks - 0.5) < 0.475).mean(axis=1)
    passed = (p_value > significance) & (2 * count > values.shape[2])
    errors = ranks.std(axis=1) / np.sqrt(count), np.sqrt(coverage * (1 - coverage) / count)
    return np.column_stack([ranks.mean(axis=1), errors[0], coverage, errors[1], p_value, passed])
