"""Maximum likelihood with some parameters held, for the models that otherwise need no search.

The log density of one row is compiled with its derivatives, and the free parameters start from the
unrestricted estimates. Standard errors are from the Hessian.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from math import inf

import numpy as np

from volsim.core.estimates import Estimates, plain_table
from volsim.inference.asymptotic import wald_table
from volsim.numerics import Floats
from volsim.numerics.recursions.objective import Objective
from volsim.numerics.recursions.terms import Number, columns, inputs

LogDensity = Callable[[Mapping[str, Number], Sequence[Number]], Number]


@functools.lru_cache(maxsize=32)
def _objective(log_density: LogDensity, names: tuple[str, ...], width: int) -> Objective:
    point, row = inputs(len(names)), columns(width)
    return Objective(point, [], row, log_density(dict(zip(names, point, strict=True)), row))


def maximise(
    log_density: LogDensity,
    names: Sequence[str],
    fixed: Mapping[str, float],
    starts: Floats,
    data: Floats,
) -> Estimates:
    """The estimates and then the log likelihood, from `starts` of (cases, datasets, names).

    The density must be NaN where the model is not defined.
    """
    objective = _objective(log_density, tuple(names), data.shape[2])
    box = np.array([[[fixed.get(name, end) for name in names]] for end in (-inf, inf)])
    starts, rows = np.clip(starts, *box), np.arange(len(data))
    points = starts[objective.values(starts, data).argmax(axis=0), rows]
    for _ in range(2):  # a restart forgets a poor estimate of the curvature
        points, value, converged = objective.maximise(points, data, box)
    held = np.broadcast_to(box[0] == box[1], points.shape)
    slopes = np.broadcast_to(np.eye(len(names)), (*points.shape, len(names)))
    table, _ = wald_table(points, slopes, *objective.curvature(points, data, box), held, "hessian")
    with_loglik = np.concatenate([table, plain_table(value)], axis=1)
    return Estimates(with_loglik, {"not_converged": ~converged})
