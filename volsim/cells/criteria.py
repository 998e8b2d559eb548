"""Criteria can be compared only on the same dates.

A marginal likelihood has no other use, so a job puts those on the same dates. Estimates keep their
own dates, and `compare` finds the other criteria on common ones.
"""

from collections.abc import Iterable, Iterator

from volsim.core.base import Estimator
from volsim.core.batch import Layout
from volsim.core.hold_back import WithHoldBack

_KINDS = {"aic": "loglik, aic and bic", "log_ml": "marginal likelihoods"}


def reports(method: Estimator, layout: Layout, kind: str) -> bool:
    names = method.parameters(method.view(layout)) if isinstance(method, WithHoldBack) else ()
    return any(name.startswith(kind) for name in names)


def reports_criteria(method: Estimator, layout: Layout) -> bool:
    return any(reports(method, layout, kind) for kind in _KINDS)


def first_date(method: WithHoldBack) -> int:
    return method.dates_lost + method.dates_skipped


def unequal_samples(
    methods: Iterable[tuple[str, Estimator]], layout: Layout, is_compared: bool = False
) -> Iterator[str]:
    """Warnings for methods that report criteria on one dataset, but of different data.

    If it `is_compared`, their aic and bic will be put on the same dates.
    """
    each = [(label, method) for label, method in methods if isinstance(method, WithHoldBack)]
    for kind, what in _KINDS.items():
        for joint in (False, True):
            own = [(x, m) for x, m in each if m.joint == joint and reports(m, layout, kind)]
            if len({method.explains_a_regressor for _, method in own}) > 1:
                labels = " and ".join(dict.fromkeys(x for x, m in own if m.explains_a_regressor))
                yield (
                    f"the {what} of {labels} are for the returns and the realised measure "
                    "together, so they cannot be compared with those of the other models"
                )
                own = [(x, m) for x, m in own if not m.explains_a_regressor]
            if len(starts := {first_date(x) for _, x in own}) > 1 and not (
                is_compared and kind == "aic"
            ):
                labels = " and ".join(dict.fromkeys(label for label, _ in own))
                yield (
                    f"the {what} of {labels} leave out from {min(starts)} to {max(starts)} first "
                    "dates, so they cannot be compared: the winner would depend on the units. "
                    f"Set hold_back = {max(starts)} for each"
                )
