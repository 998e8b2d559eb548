"""The marginal likelihood p(y) = ∫ p(y | θ) p(θ) dθ, from a posterior's draws.

With the posterior kernel k(θ) = p(y | θ) p(θ), and a density g fitted to the posterior's draws:

    prior             p(y) = E p(y | θ) under the prior
    importance        p(y) = E k/g under g
    gelfand_dey       1/p(y) = E g/k under the posterior (Gelfand and Dey 1994)
    newton_raftery    1/p(y) = E 1/p(y | θ) under the posterior (Newton and Raftery 1994)
    chib              p(y) = k(θ*)/p(θ* | y), from Gibbs conditionals (Chib 1995)
    chib_jeliazkov    the same, from acceptance probabilities (Chib and Jeliazkov 2001)

Averaging over the very draws that g was fitted to would bias the estimate. So g is fitted to each
half of the chain, and used with the other half.
"""

import functools
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, get_args

import numpy as np
from pydantic import AfterValidator, BeforeValidator, Field

from volsim.core.batch import Batch, Layout
from volsim.core.distributions.base import NORMAL
from volsim.core.mcmc import Chain, Mcmc, Outcome, Schedule
from volsim.core.priors import Prior, Support, ends_of, fixed_values
from volsim.core.restrictions import WithHoldBack
from volsim.core.settings import SettingError, Whole, listed
from volsim.numerics import Bools, Floats, dense, lane_count
from volsim.numerics.elementwise import exp_of, log_gamma_of, log_of
from volsim.numerics.portable import LOG_2PI, LOG_PI
from volsim.numerics.recursions.objective import quick_total
from volsim.numerics.recursions.program import Program
from volsim.numerics.recursions.terms import Number, add_up, columns, inputs
from volsim.numerics.streams import States, Streams, offspring

DrawsByName = Mapping[str, Floats]
Units = Mapping[str, tuple[Any, Any]]
"""A shift and a scale by name: a parameter is shift + scale × the variable that has the prior."""
_FEWEST_TERMS = 50  # Kish's effective number of terms in a mean, below which it warns

_DEGREES = 5  # of freedom, of the t distribution that approximates the posterior
_BATCHES = 25  # into which a chain is cut, for standard errors by batch means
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


class DataDensity(NamedTuple):
    """A model's likelihood. Each function takes all the parameters, including fixed ones."""

    log: Callable[[DrawsByName], Floats]
    units: Callable[[DrawsByName], Units] = lambda _: {}
    """The `Units` of the priors. They may depend only on parameters that have no units."""
    log_ordinate: Callable[[Mapping[str, float], DrawsByName], Floats] | None = None
    """For Chib's method: the log of a term for each draw, whose mean is the posterior ordinate."""


@functools.lru_cache(maxsize=32)
def _program(each: Callable[..., Number], names: tuple[str, ...], width: int) -> Program:
    given, row = inputs(len(names)), columns(width)
    return Program(given, row, [quick_total(each(dict(zip(names, given, strict=True)), row))])


def summed(each: Callable[..., Number], data: Floats) -> Callable[[DrawsByName], Floats]:
    """The log likelihood of (dates, columns) data, as the compiled sum of `each(values, row)`."""

    def total(values: DrawsByName) -> Floats:
        program = _program(each, tuple(values), data.shape[1])
        return program(np.column_stack(list(values.values())), data[None])[0][:, 0]

    return total


@dataclass(frozen=True)
class Joint:
    """The joint density p(y | θ) p(θ). Points are (draws, free parameters), all unbounded."""

    likelihood: DataDensity
    priors: dict[str, Prior]
    support: Callable[[str], Support | None]
    admits: Callable[[DrawsByName], Bools]

    @property
    def free(self) -> list[str]:
        return [name for name, prior in self.priors.items() if prior.family != "fixed"]

    def completed(self, values: DrawsByName) -> dict[str, Floats]:
        count, fixed = len(values[self.free[0]]), fixed_values(self.priors)
        return {n: np.full(count, fixed[n]) if n in fixed else values[n] for n in self.priors}

    def points(self, values: DrawsByName) -> Floats:
        found = []
        for name in self.free:
            (low, high), x = ends_of(self.support(name)), values[name]
            odds = (x - low) / (high - x if high < np.inf else 1)
            found.append(log_of(odds) if low > -np.inf else x)
        return np.transpose(found)

    def values(self, points: Floats) -> tuple[dict[str, Floats], Floats]:
        """The parameter values at unbounded points, and the log Jacobian of that map."""
        found, log_slope = {}, np.zeros(len(points))
        for name, z in zip(self.free, points.T, strict=True):
            (low, high), found[name] = ends_of(self.support(name)), z
            if high < np.inf:
                found[name] = low + (high - low) / (1 + exp_of(-z))
                log_slope += log_of(high - low) - np.abs(z) - 2 * log_of(1 + exp_of(-np.abs(z)))
            elif low > -np.inf:
                found[name], log_slope = low + exp_of(z), log_slope + z
        return self.completed(found), log_slope

    def log_likelihood(self, values: DrawsByName) -> Floats:
        found = self.likelihood.log(values)
        return np.where(self.admits(values) & ~np.isnan(found), found, -np.inf)

    def log_prior(self, values: DrawsByName) -> Floats:
        """The log prior density, without the constant that corrects for its truncation."""
        units, terms = self.likelihood.units(values), []
        for name in self.free:
            shift, scale = units.get(name, (0.0, 1.0))
            stated = (values[name] - shift) / scale
            terms += [self.priors[name].on(self.support(name)).log_density(stated), -log_of(scale)]
        return np.asarray(add_up(terms))

    def log_kernel(self, points: Floats) -> Floats:
        """The log of likelihood × prior × Jacobian, at points on the unbounded coordinates."""
        values, log_slope = self.values(points)
        found = self.log_likelihood(values) + self.log_prior(values) + log_slope
        return np.where(np.isnan(found), -np.inf, found)

    def from_prior(self, streams: Streams) -> dict[str, Floats]:
        """Draw from the untruncated priors. A draw that rounds to a bound is moved just inside."""
        stated = {}
        for name, prior in self.priors.items():
            if prior.family in ("normal", "fixed"):
                stated[name] = prior.on(None).draw(streams.child(name))
            else:
                drawn = prior.on(self.support(name)).draw(streams.child(name))
                low, high = ends_of(self.support(name))
                above_low = np.fmax(drawn, np.nextafter(low, 3) + 1e-280)
                stated[name] = np.fmin(above_low, min(np.nextafter(high, 0), 1e280))
        units = self.likelihood.units(stated)
        return self.completed(stated | {n: a + b * stated[n] for n, (a, b) in units.items()})


class Log(NamedTuple):
    """The log of a Monte Carlo estimate, with the variance of that log."""

    value: float
    variance: float
    terms: float  # the least effective number of terms among the means that it is made of

    def times(self, other: "Log", power: int = 1) -> "Log":
        value, terms = self.value + power * other.value, min(self.terms, other.terms)
        return Log(value, self.variance + other.variance, terms)

    def over(self, other: "Log") -> "Log":
        return self.times(other, -1)


def _log_mean(logs: Floats, dependent: bool = False) -> Log:
    terms = exp_of(logs - logs.max())
    units = np.array([b.mean() for b in np.array_split(terms, _BATCHES)]) if dependent else terms
    mean, count = terms.mean(), np.square(terms.sum()) / np.square(terms).sum()
    return Log(logs.max() + log_of(mean), units.var(ddof=1) / len(units) / (mean * mean), count)


def _log_share(flags: np.ndarray) -> Log:
    return _log_mean(np.where(flags, 0.0, -np.inf))


def _average(one: Log, other: Log) -> Log:
    variance = (one.variance + other.variance) / 4
    return Log((one.value + other.value) / 2, variance, one.terms + other.terms)


class _Ellipse:
    """Normal and t densities, located and scaled by the mean and covariance of some points."""

    def __init__(self, points: Floats) -> None:
        self.centre, self.k = dense.total(points.T) / len(points), points.shape[1]
        self._root = dense.triangle((points - self.centre)[None])[0][0] / np.sqrt(len(points))
        self._log_size = dense.total(log_of(self._root.diagonal()))

    def distance(self, points: Floats) -> Floats:
        whitened = dense.product(points - self.centre, dense.inverse(self._root))
        return dense.total(np.square(whitened))

    def log_normal(self, points: Floats) -> Floats:
        return -0.5 * (self.distance(points) + self.k * LOG_2PI) - self._log_size

    def log_t(self, points: Floats) -> Floats:
        half = (_DEGREES + self.k) / 2
        constant = log_gamma_of(half) - log_gamma_of(_DEGREES / 2) - self._log_size
        constant -= self.k / 2 * (log_of(_DEGREES) + LOG_PI)
        return constant - half * log_of(1 + self.distance(points) / _DEGREES)

    def normals(self, streams: Streams) -> Floats:
        return self.centre + dense.product(NORMAL.draw({}, streams, self.k), self._root)

    def ts(self, streams: Streams) -> Floats:
        precision = Prior("gamma", (_DEGREES / 2,) * 2).on("positive").draw(streams.child("t"))
        return self.centre + (self.normals(streams) - self.centre) / np.sqrt(precision)[:, None]


class Evidence:
    """The estimators of log p(y) from one chain. `streams` has a stream for each fresh draw.

    The caller divides each estimate by `mass`, to correct for the truncation of the priors.
    """

    def __init__(self, joint: Joint, draws: DrawsByName, streams: Streams) -> None:
        self._joint, self._values, self._streams = joint, joint.completed(draws), streams
        self._points = joint.points(self._values)

    @functools.cached_property
    def _from_prior(self) -> DrawsByName:
        return self._joint.from_prior(self._streams.child("prior"))

    @functools.cached_property
    def mass(self) -> Log:
        """The prior probability of the region that the priors are truncated to."""
        return _log_share(self._joint.admits(self._from_prior))

    @functools.cached_property
    def _halves(self) -> list[tuple[_Ellipse, Floats, Floats, Streams]]:
        """For each half of the chain: g fitted to the other half, points, log kernels, streams."""
        halves = np.array_split(self._points, 2)
        return [
            (_Ellipse(other), own, self._joint.log_kernel(own), self._streams.child("half", i))
            for i, (own, other) in enumerate(zip(halves, halves[::-1], strict=True))
        ]

    def prior(self) -> Log:
        """The mean likelihood under the prior."""
        return _log_mean(self._joint.log_likelihood(self._from_prior))

    def importance(self) -> Log:
        """The mean of kernel/g under g, a t distribution of the posterior's shape."""
        shape = _Ellipse(self._points)
        points = shape.ts(self._streams.child("importance"))
        return _log_mean(self._joint.log_kernel(points) - shape.log_t(points))

    def gelfand_dey(self) -> Log:
        """1/p(y) is the posterior mean of g/kernel, for any density g. Here g is a normal that is
        cut to where the kernel is above its tenth percentile, which keeps the terms bounded."""
        found = []
        for own, other in (self._halves, self._halves[::-1]):
            (shape, points, kernels, streams), edge = own, np.sort(other[2])[len(other[2]) // 10]
            kept = self._joint.log_kernel(shape.normals(streams)) > edge
            terms = np.where(kernels > edge, shape.log_normal(points) - kernels, -np.inf)
            found.append(_log_share(kept).over(_log_mean(terms, True)))
        return _average(*found)

    def newton_raftery(self) -> Log:
        """The harmonic mean of the likelihood under the posterior."""
        return self.mass.over(_log_mean(-self._joint.log_likelihood(self._values), True))

    def chib(self) -> Log:
        """Chib's identity p(y) = likelihood × prior ÷ posterior ordinate, at the posterior mean."""
        joint, point = self._joint, {name: x.mean() for name, x in self._values.items()}
        assert joint.likelihood.log_ordinate
        values = {name: np.array([x]) for name, x in point.items()}
        above = Log((joint.log_likelihood(values) + joint.log_prior(values))[0], 0, np.inf)
        return above.over(_log_mean(joint.likelihood.log_ordinate(point, self._values), True))

    def chib_jeliazkov(self) -> Log:
        """Chib's identity at the best draw θ*, with p(θ* | y) = g(θ*) E α(θ, θ*)/E α(θ*, θ).

        α is the acceptance probability of an independence chain that proposes from g. The first
        mean is under the posterior, and the second under g.
        """
        found = []
        for own, other in (self._halves, self._halves[::-1]):
            (shape, points, kernels, streams), best = own, other[2].argmax()
            weight = other[2][best] - shape.log_t(other[1][[best]])[0]
            fresh = shape.ts(streams)
            arrivals = np.minimum(weight - (kernels - shape.log_t(points)), 0)
            departures = np.minimum(self._joint.log_kernel(fresh) - shape.log_t(fresh) - weight, 0)
            leaving = Log(weight, 0, np.inf).times(_log_mean(departures))
            found.append(leaving.over(_log_mean(arrivals, True)))
        return _average(*found)


class WithEvidence(Mcmc, WithHoldBack):
    """An MCMC method with the setting `marginal_likelihood`.

    A subclass must add `ADVICE` to its `advice`, and `OUTPUT` to its `fit_only` and `study_only`.
    """

    advice = {**Mcmc.advice, **ADVICE}
    fit_only = OUTPUT
    study_only = Mcmc.study_only | OUTPUT
    has_ordinate: ClassVar[bool] = False

    marginal_likelihood: Methods = Field(default=[])
    """Report log_ml_<method> for each of these: "importance", "prior", "gelfand_dey",
    "newton_raftery", "chib" or "chib_jeliazkov". Its se is its numerical error."""
    marginal_draws: Annotated[Whole, Field(ge=100, le=10**6)] = 20_000
    """The number of fresh draws that a marginal_likelihood method makes for each chain."""

    @abstractmethod
    def likelihood(self, batch: Batch) -> DataDensity:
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
        joint = Joint(self.likelihood(batch), priors, self.support, self.admits)
        by_name = zip(self.sampled(layout), np.ascontiguousarray(draws), strict=True)
        found = Evidence(joint, dict(by_name), streams)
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
            has_few = np.logical_not((terms[sound, :count] >= _FEWEST_TERMS).all(axis=0))
            warnings = {"unstable": np.full(count, not sound.all()), "few_terms": has_few}
            extras = (*outcome.extras, *np.stack([value, np.sqrt(variance)], axis=1))
            every_warning = {**outcome.warnings, **warnings}
            return outcome._replace(failures=failures, warnings=every_warning, extras=extras)

        return chain if methods else inner
