"""Say in plain words whether a fit's chains have converged, and what to try if not.

The thresholds are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).
"""

import math
from collections.abc import Mapping

import numpy as np

from volsim.core.mcmc import Mcmc
from volsim.inference.diagnostics import longest_stay
from volsim.inference.paths import disagreement
from volsim.numerics import Floats

_LARGEST_RHAT = 1.01
_FEWEST_EFFECTIVE_DRAWS = 400

_LARGEST_PATH_RATIO = 1.1  # the worst of thousands of dates, so it is allowed more than R-hat
_STUCK_SHARE, _STUCK_DRAWS = 0.1, 50  # a chain that stays put for longer than both is stuck


def _longer(method: Mcmc, effective: float) -> str:
    """Advice on settings that would give about twice the effective draws needed."""
    times = math.ceil(min(max(2 * _FEWEST_EFFECTIVE_DRAWS / max(effective, 1), 2), 20))
    key, now = ("draws", method.draws) if method.draws < 5000 else ("thin", method.thin)
    advice = f"{key} = {max(now * times, 200 * (key == 'draws'))}"
    return f"{remedy}, or {advice}" if (remedy := method.remedy()) else advice


def judge(
    method: Mcmc,
    chains: Mapping[str, Floats],
    summaries: Mapping[str, Mapping[str, float]],
    path_moments: Floats | None,
) -> tuple[str | None, str | None, str | None]:
    """Check convergence. Returns the warning, its explanation, and the worst parameter.

    A diagnostic that cannot be computed counts as failed.
    """
    limit = min(max(_STUCK_SHARE * method.draws, _STUCK_DRAWS), method.draws - 1)
    for name, draws in chains.items():
        if name not in method.derived and (stay := longest_stay(draws)) > limit:
            remedy = method.remedy() or "a longer burn_in"
            note = (
                f"a chain is stuck: {name} kept one value for {stay:,} of {method.draws:,} draws. "
                f"Do not use these estimates. Try {remedy}, and check the priors against the data"
            )
            return "stuck", note, name
    judged = {name: row for name, row in summaries.items() if name not in method.derived}
    sizes = {
        name: float(np.nan_to_num(np.minimum(row["ess_bulk"], row["ess_tail"])))
        for name, row in judged.items()
    }
    rhats = {name: np.nan_to_num(row["rhat"], nan=np.inf) for name, row in judged.items()}
    least = min(sizes.values(), default=math.inf)
    problem = worst = None
    if max(rhats.values(), default=1) > _LARGEST_RHAT:
        worst = max(rhats, key=rhats.__getitem__)
        value = f"{rhats[worst]:.3f}" if math.isfinite(rhats[worst]) else "not known"
        problem = f"R-hat for {worst} is {value}, and should be under {_LARGEST_RHAT}"
    elif path_moments is not None and disagreement(path_moments) > _LARGEST_PATH_RATIO:
        problem = "they disagree about the volatility path"
    if problem:
        note = (
            f"the chains have not converged: {problem}. Do not rely on these estimates yet. "
            f"Try {_longer(method, least)} with burn_in = {max(4 * method.burn_in, 1000)}"
        )
        return "not_converged", note, worst
    if least < _FEWEST_EFFECTIVE_DRAWS:
        worst = min(sizes, key=sizes.__getitem__)
        note = (
            f"the chains are too short to be sure that they have converged: "
            f"{worst} has {least:.0f} effective draws, and needs "
            f"{_FEWEST_EFFECTIVE_DRAWS}. Try {_longer(method, least)}"
        )
        return "low_ess", note, worst
    return None, None, None
