"""About how long `garch.mle` takes, for planning and for cutting a run's first shards.

The constants were fitted to the times of 34 models on GARCH(1,1) data, which all come within a
factor of about two. A model with more lags than the data need is the slow case.
"""

from typing import TYPE_CHECKING

from volsim.core.batch import Layout
from volsim.models.garch.tuning import tuning_of

if TYPE_CHECKING:
    from volsim.models.garch.estimators import GarchMle


def _always_restarts(method: "GarchMle") -> bool:
    return tuning_of(method.dynamics()).always_restarts or bool(method.ar_lags and method.ma_lags)


def _alone(method: "GarchMle", layout: Layout) -> float:
    """The seconds for each date, without the nested models."""
    k, equation = len(method.model_parameters(layout)), method.dynamics()
    search = 4.8e-8 * (equation.cost + equation.dist.density_cost / 2) + 3e-9 * k * k
    search *= (1 + 1.25 * equation.has_kinks) * (1 + 1.8 * tuning_of(equation).is_asymmetric)
    return float(search * (1 + _always_restarts(method) * 1.8 * (k / 5) ** 1.8))


def _with_nested(method: "GarchMle", found: dict[str, "GarchMle"]) -> dict[str, "GarchMle"]:
    if (key := method.key()) not in found:
        found[key] = method
        for each in method.nested():
            _with_nested(each, found)
    return found


def seconds_for_a_date(method: "GarchMle", layout: Layout) -> float:
    """A model that always restarts also fits every model that it nests."""
    if method.fixed or not (_always_restarts(method) or method.in_mean):
        return _alone(method, layout)
    return sum(_alone(each, layout) for each in _with_nested(method, {}).values())
