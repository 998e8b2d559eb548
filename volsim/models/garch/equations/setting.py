"""The setting `variance`: the name of a registered equation, or a user's function."""

from typing import TYPE_CHECKING, Annotated, Any

from pydantic import PlainSerializer, ValidationInfo, WrapValidator

from volsim.core.distributions.base import Distribution
from volsim.core.distributions.registry import DISTRIBUTIONS
from volsim.core.parameters import one_of
from volsim.core.settings import SettingError
from volsim.inference.criteria import CRITERIA
from volsim.models.garch.equations.base import VarianceEquation
from volsim.models.garch.equations.own import OwnEquation
from volsim.models.garch.equations.registry import EQUATIONS
from volsim.plugins import naming
from volsim.plugins.equations import Written, from_identity, written
from volsim.plugins.function import Passed

SHAPES = {name for dist in DISTRIBUTIONS.values() for name in dist.names}
"""A user's equation that takes one of these shares it with the distribution."""

_TAKEN = {*CRITERIA, "model", "sweep", "seed", "replicate", "estimator", "parameter"}
_TAKEN |= {"scale", "smoothing", "next_mean", "next_variance"}
_TAKEN |= {"n", "burn_in", "const", "in_mean", "dist", "variance", "integrated"}
_TAKEN |= {f"{kind}_lags" for kind in ("ar", "ma", "arch", "garch")}
_TAKEN_WITH_NUMBERS = {"ar", "ma", "x", "variance_x", "state", "lag"}


def users_equation(given: Any, info: ValidationInfo) -> Written | None:
    """The user's equation that a setting names, or None if it names none."""
    if isinstance(given, Written):
        return given
    if isinstance(given, dict):
        return from_identity(given)
    if isinstance(given, Passed) or naming.names_a_file(given):
        found = written(naming.in_file(given, info.context))
    elif isinstance(given, str) and given not in EQUATIONS and given in naming.registered():
        found = written(naming.in_package(naming.registered()[given]))
    else:
        return None
    for name in found.formula.defaults:
        if name in _TAKEN or name.rstrip("0123456789").removesuffix("_") in _TAKEN_WITH_NUMBERS:
            raise ValueError(
                f"is the function {found.short_name}, whose parameter {name} has a name that "
                "volsim uses for something else. Rename it"
            )
    return found


def _validated(given: Any, as_a_name: Any, info: ValidationInfo) -> Any:
    return users_equation(given, info) or as_a_name(given)


def _serialised(variance: Any) -> Any:
    return variance.identity() if isinstance(variance, Written) else variance


if TYPE_CHECKING:
    Equation = str | Written
else:
    Equation = Annotated[one_of(EQUATIONS), WrapValidator(_validated), PlainSerializer(_serialised)]


def class_of(variance: Equation) -> type[VarianceEquation]:
    return OwnEquation if isinstance(variance, Written) else EQUATIONS[variance]


def described(variance: Equation) -> str:
    return f'variance = "{variance.short_name if isinstance(variance, Written) else variance}"'


def equation_of(
    variance: Equation, dist: Distribution, arch_lags: int, garch_lags: int, integrated: bool
) -> VarianceEquation:
    """The equation, without regressors. Raises `SettingError` if the settings do not suit it."""
    kind = class_of(variance)
    for key, lags in (("arch_lags", arch_lags), ("garch_lags", garch_lags)):
        if lags != 1 and not kind.has_orders:
            raise SettingError(key, f"must be 1 with {described(variance)}")
    if integrated and not (kind.has_persistence and arch_lags):
        reason = described(variance) if arch_lags else "arch_lags = 0"
        raise SettingError("integrated", f"has no meaning with {reason}")
    if not isinstance(variance, Written):
        return kind(dist, arch_lags, garch_lags, is_integrated=integrated)
    for name in sorted(SHAPES.intersection(variance.formula.defaults) - {*dist.names}):
        raise SettingError(
            "dist",
            f'is "{dist.name}", which has no {name}. {variance.short_name} takes {name}, the '
            "shape of the errors: choose a distribution that has it, or rename that parameter",
        )
    return OwnEquation(dist, 1, 1, formula=variance.formula)
