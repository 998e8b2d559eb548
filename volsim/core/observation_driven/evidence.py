"""An observation-driven model's likelihood in the user's units, for its marginal likelihood."""

import functools

import numpy as np

from volsim.core.batch import Batch
from volsim.core.evidence.joint import DrawsByName, Likelihood, Units
from volsim.core.observation_driven.bayesian_model import BayesianModel
from volsim.core.observation_driven.sample import Specification, Symbols
from volsim.core.priors.setting import fixed_values
from volsim.numerics import Floats
from volsim.numerics.recursions.objective import quick_total
from volsim.numerics.recursions.program import Program
from volsim.numerics.recursions.terms import inputs, log


@functools.lru_cache(maxsize=32)
def _programs(spec: Specification, names: tuple[str, ...]) -> tuple[Program, Program]:
    """Programs for the log likelihood, and for the `Units` of the default priors.

    The second gives each parameter in the user's units when its standardised value is 0, and 1.
    """
    symbols, slopes = Symbols(spec), {each.name for each in spec.mean.free if each.power}
    values, given = dict(zip(names, point := inputs(len(names)), strict=True)), symbols.constants
    standard = values | spec.in_units(values, 1 / symbols.scale)
    each = symbols.observe(standard, symbols.deltas(values)).log_density - log(symbols.scale)
    ends = []
    for name in names:
        for x in (0.0, 1.0):
            plain = x * symbols.unit / symbols.sizes[name] if name in slopes else x
            ends.append(spec.in_units(values | {name: x}, symbols.unit).get(name, plain))
    return Program([*point, *given], symbols.row, [quick_total(each)]), Program(
        [*point, *given], [], ends
    )


def likelihood(method: BayesianModel, batch: Batch) -> Likelihood:
    (spec, sample), names = (
        method.standardised(batch, fixed_values(method.priors)),
        tuple(method.prior_families(batch.layout)),
    )
    density, ends = _programs(spec, names)

    def rows(values: DrawsByName) -> Floats:
        return sample.inputs(np.column_stack([values[name] for name in names]))

    def units(values: DrawsByName) -> Units:
        found = ends(rows(values))[0].T
        each = zip(names, found[::2], found[1::2], strict=True)
        return {name: (zero, one - zero) for name, zero, one in each if name not in method.priors}

    return Likelihood(lambda values: density(rows(values), sample.data)[0][:, 0], units)
