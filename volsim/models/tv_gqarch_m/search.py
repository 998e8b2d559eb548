"""The coordinates in which EM maximises, and the complete-data log likelihood."""

import functools
import itertools

import numpy as np

from volsim.core.space import Space
from volsim.models.tv_gqarch_m import quasi
from volsim.models.tv_gqarch_m.guide import aim, log_weight, new_guide
from volsim.models.tv_gqarch_m.model import NAMES, Theta
from volsim.numerics import Floats, entry, lane_count
from volsim.numerics.arrays import empty, gather, scatter
from volsim.numerics.recursions.derivatives import differentiate
from volsim.numerics.recursions.objective import Objective
from volsim.numerics.recursions.program import Code, Machine, Program
from volsim.numerics.recursions.terms import Number, inputs

_NEARLY_ONE = 0.9999
_BOUNDS = {
    "phi": (-0.999, 0.999),
    "sigma_u": (0, 100),
    "omega": (1e-10, 100),
    "alpha": (0, _NEARLY_ONE),
    "beta": (0, _NEARLY_ONE),
}
_STARTS = [
    {"phi": phi, "sigma_u": sd, "omega": (1 - alpha) * (1 - beta), "alpha": alpha, "beta": beta}
    for (phi, sd), (alpha, beta) in itertools.product(
        [(-0.6, 0.1), (0.0, 0.2), (0.6, 0.1), (0.95, 0.02)], [(0.05, 0.98), (0.1, 0.9), (0.2, 0.4)]
    )
]


class Coordinates:
    """EM's coordinates, bounds and programs. Each program takes a point, then the fixed values."""

    def __init__(self, held: tuple[str, ...]) -> None:
        space, constants = Space(), inputs(len(held))
        values: dict[str, Number] = dict(zip(held, constants, strict=True))
        values |= {name: space(name, *_BOUNDS.get(name, ())) for name in NAMES if name not in held}
        if "beta" not in held:  # β is a share of 1 − α, or else α of 1 − β, so that α + β < 1
            values["beta"] *= 1 - values["alpha"]
        elif "alpha" not in held:
            values["alpha"] *= 1 - values["beta"]
        p, given, self.names = Theta(**values), [*space.point, *constants], space.names
        found, reported = quasi.filtered(p), [*p, p.alpha + p.beta]
        self.describer = quasi.describer(given, p)
        self.quasi = Objective(space.point, constants, found.row, found.log_density)
        slopes = differentiate(reported, space.point)
        flat = [slope.get(i, 0.0) for slope in slopes for i in range(len(space.point))]
        self.report = Program(given, [], [*reported, *flat])
        self.starts = space.points(_STARTS)
        self.box = space.box if space.point else np.empty((2, 1, 0))


coordinates = functools.lru_cache(maxsize=16)(Coordinates)


@entry
def log_weights(code: Code, given: Floats, r: Floats, noise: Floats, out: Floats) -> None:
    """Fill `out` with the complete-data log likelihood log p(r, z | θ), up to a term free of θ.

    `out` is (rows of `given`, rows of `noise`, 1).
    """
    n, none = r.shape[1], empty(given.shape[1] - code.inputs)
    guide, z, found = new_guide(Machine(code, empty(code.work), empty(n))), empty(n), empty(1)
    gather(r, 0, guide.describer.data)
    for case in range(len(given)):
        gather(given[case : case + 1], 0, guide.describer.work)
        aim(guide, none)
        for first in range(0, len(noise), lane_count()):
            gather(noise, first, z)
            found[0] = log_weight(guide, z)
            scatter(found, first, out[case])
