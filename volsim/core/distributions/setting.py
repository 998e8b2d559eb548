"""The setting `dist`, and a process's settings for the parameters of its distribution."""

from typing import TYPE_CHECKING

from volsim.core.base import Process
from volsim.core.distributions.base import Distribution
from volsim.core.distributions.registry import DISTRIBUTIONS
from volsim.core.parameters import one_of, with_settings_for
from volsim.core.settings import Real, SettingError, checks_settings

if TYPE_CHECKING:
    Dist = str
    DistWithPriors = str
else:
    Dist = one_of(DISTRIBUTIONS)
    DistWithPriors = one_of(
        name for name, dist in DISTRIBUTIONS.items() if all(x.prior for x in dist.parameters)
    )

_PARAMETERS = [each for dist in DISTRIBUTIONS.values() for each in dist.parameters]


@with_settings_for(_PARAMETERS, Real)
class WithErrors(Process):
    dist: Dist | None = None
    """The distribution of the errors. By default it is normal, or t if `nu` is given, or skew_t
    if `skew` is."""

    @property
    def shapes(self) -> dict[str, float]:
        """The shape parameters that the user has set, by name."""
        values = {each.name: getattr(self, each.name) for each in _PARAMETERS}
        return {name: value for name, value in values.items() if value is not None}

    @property
    def distribution(self) -> Distribution:
        implied = "skew_t" if "skew" in self.shapes else "t" if "nu" in self.shapes else "normal"
        return DISTRIBUTIONS[self.dist or implied]

    @property
    def revision_of_draws(self) -> int:
        return self.distribution.revision_of_draws

    @checks_settings
    def _check_errors(self) -> None:
        dist, shapes = self.distribution, self.shapes
        for name in (name for name in shapes if name not in dist.names):
            raise SettingError(name, f'has no effect with dist = "{dist.name}"')
        for name in (name for name in dist.names if name not in shapes):
            raise SettingError(name, f'is needed with dist = "{dist.name}"')
        dist.check(shapes)
