"""The interface for a recursion of the conditional variance hₜ: `Filter` and `Dynamics`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from volsim.core.base import Description
from volsim.core.distributions.base import Distribution
from volsim.core.parameters import Parameter, Space, Values
from volsim.inference import levinson
from volsim.numerics.recursions.terms import Number

DATA_SCALE = "data scale"
"""The key, among the values, of the factor that turns standard units into the user's."""
MEASURE_CENTRE = "measure centre"
"""The key, among a `Space`'s constants, of the mean of the log of a realised measure."""


class Row(NamedTuple):
    """The inputs of the filter at one date."""

    residual: Number  # yₜ minus its conditional mean, apart from any term in hₜ
    exogenous: Number = 0.0  # what regressors add to the variance equation
    mark: Number = 0.0  # see `Filter.marks`
    price_of_risk: Number = 0.0  # the coefficient of hₜ in the mean
    log_measure: Number = 0.0  # see `Filter.measure`


class Before(NamedTuple):
    """What a filter's first state may draw on."""

    level: Number | None  # the pre-sample h and u². If None, they are at their mean
    average: Callable[[Callable[[Number], Number]], Number] | None = None
    """Gives the sample mean of a function of the residual, if that is the pre-sample rule."""
    log_measures: Sequence[Number] = ()  # at the dates before the first, the latest first


class Observed(NamedTuple):
    """The outputs of the filter at one date."""

    log_density: Number  # of yₜ given the past
    variance: Number  # of yₜ given the past
    state: Sequence[Number]
    filtered: Sequence[Number] = ()
    """The filtered probability, given yₜ too, of each sequence of regimes that yₜ depends on. The
    newest regime varies slowest along this list."""
    densities: Sequence[Number] = ()  # of yₜ, given the past and each sequence of regimes
    error: Number = 0.0  # uₜ, which `Mean.observe` fills in


class Innovations(NamedTuple):
    """The random inputs of a simulation at one date."""

    shock: Number  # vₜ
    exogenous: Number  # what regressors add to the variance equation
    uniform: Number  # a uniform draw, which chooses the regime
    first_uniform: Number  # a uniform draw, fixed over the run, for the pre-sample regimes
    noise: Number  # a standard normal draw, for a realised measure


class Generated(NamedTuple):
    """One simulated date."""

    error: Number  # uₜ
    variance: Number  # hₜ
    expected: Number  # an unbiased estimate of E hₜ, with as little simulation noise as is known
    measure: Number = 0.0  # in the user's units
    regime: Number = 0.0  # counted from 0


def stability(coefficients: Sequence[Number]) -> list[Number]:
    """Quantities that are all positive if an autoregression is stationary: 1 − κ² for each partial
    autocorrelation κ."""
    return [1 - kappa * kappa for kappa in levinson.partials(coefficients)]


@dataclass(frozen=True)
class Filter(ABC):
    """A recursion that gives the likelihood. Equal filters share their compiled programs."""

    dist: Distribution

    nesting_values: ClassVar[Mapping[str, float]] = {}
    """Where a simpler model lacks a parameter, its value there is zero unless it is given here."""
    marks: ClassVar[bool] = False
    """Whether the data have a column `Row.mark`: 0 at the first date, and 1 at the others. A
    sampler of regimes overwrites it with the regime at each date."""

    @property
    def regime_count(self) -> int:
        return 1

    @property
    def measure(self) -> int | None:
        """The number of the regressor that is a realised measure, which the model explains too."""
        return None

    @property
    def measure_lags(self) -> int:
        """How many first dates only supply lags of the realised measure."""
        return 0

    @property
    def has_kinks(self) -> bool:
        """Whether the likelihood is not smooth in the coefficients of the mean."""
        return self.dist.has_kink

    @property
    def is_always_invertible(self) -> bool:
        """Whether the filter forgets its first state, whatever the data."""
        return True

    @property
    def exogenous(self) -> dict[int, Parameter]:
        """The coefficient of each regressor in the variance equation, by the regressor's number."""
        return {}

    def check_fixed(self, fixed: Mapping[str, float]) -> None:
        """Raise `SettingError` if the filter is not defined at these values of some parameters."""
        return None

    def held_as(self, held: Collection[str]) -> dict[str, str]:
        """The mean's coefficients that are held under another name, with that name."""
        return {}

    def held_mean(self, held: Values, values: Values) -> Values:
        """The mean's coefficients that the held parameters determine, given the other values."""
        return held

    def tied(self, values: Values, space: Space) -> dict[str, Number]:
        """The parameters that the others determine, once the search space has every coordinate."""
        return {}

    @abstractmethod
    def initial(self, values: Values, level: Number | None) -> list[Number]:
        """The initial state, with pre-sample h and u² at `level`, or if None at their mean."""

    def first_state(self, values: Values, before: Before) -> list[Number]:
        """The initial state for a sample. Most filters need only the pre-sample level."""
        return self.initial(values, before.level)

    @abstractmethod
    def observe(self, values: Values, initial: Sequence[Number], row: Row) -> Observed:
        """One step of the filter, whose state starts at `initial`."""

    @abstractmethod
    def in_units(self, values: Values, scale: Number) -> dict[str, Number]:
        """The new values of the parameters that change if the data are multiplied by `scale`.

        A posterior takes this map's Jacobian as constant, so no factor may depend on a parameter.
        """

    @abstractmethod
    def derived(self, values: Values) -> dict[str, Number]:
        """Functions of the parameters that are reported too. None may depend on the scale."""

    @abstractmethod
    def stationarity_constraints(self, values: Values) -> list[Number]:
        """Quantities that are all positive if the variance is stationary."""


class Dynamics(Filter):
    """A model of the variance that can be simulated as well as filtered."""

    may_go_negative: ClassVar[bool] = False
    """Whether nothing is known to keep a simulated variance positive."""

    @abstractmethod
    def description(self) -> Description:
        """Its name, and the equations of the error uₜ in terms of the innovation vₜ."""

    @abstractmethod
    def parameters(self) -> list[Parameter]:
        """The parameters in the order in which they are reported, without the distribution's."""

    def sampled_parameters(self) -> list[Parameter]:
        """The parameters that have priors. The other parameters are functions of them."""
        return self.parameters()

    def prior_constraints(self, values: Values) -> list[Number]:
        """Quantities that the priors keep positive, besides the stationarity constraints."""
        return []

    def in_units(self, values: Values, scale: Number) -> dict[str, Number]:
        return {x.name: x.rescaled(values[x.name], scale) for x in self.parameters() if x.power}

    @property
    def why_no_moments(self) -> str | None:
        """A note for the user if h has no finite mean more than one step ahead, or else None."""
        return None

    def moment_order(self, values: Mapping[str, float]) -> float:
        """The order below which h has moments, more than one step ahead. Most grow like v²."""
        return 0.0 if self.why_no_moments else self.dist.tail_index(values) / 2

    @abstractmethod
    def contains(self, other: "Dynamics") -> bool:
        """Whether this model's estimates are consistent for a process with the other dynamics."""

    def is_constant(self, values: Mapping[str, float]) -> bool:
        """Whether the variance is known never to change at these values."""
        return False

    @abstractmethod
    def unidentified(self, values: Mapping[str, float]) -> set[str]:
        """The parameters that could take other values without changing the data's distribution."""

    @abstractmethod
    def decay(self, values: Mapping[str, float]) -> float:
        """The factor by which the weight of the first state falls at each date, in the long run."""

    @abstractmethod
    def generate(
        self, values: Values, initial: Sequence[Number], innovations: Innovations
    ) -> Generated:
        """One step of a simulation, from a state that `initial` or `observe` gave."""
