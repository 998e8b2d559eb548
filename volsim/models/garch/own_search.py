"""Maximising the likelihood of a user's own equation, from the user's starting values.

Its parameters are in the units of the data, and the starting values may suit other units. So they
are first moved to the scale of each dataset, and a search then goes alike in any units.
"""

import functools
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from volsim.core.observation_driven.likelihood import Likelihood
from volsim.core.observation_driven.peaks import Optimum, is_sound, sharpen, smoothed
from volsim.core.observation_driven.sample import SCALE, Sample
from volsim.models.garch.doubt import mean_starts
from volsim.models.garch.equations.own import OwnEquation
from volsim.numerics import Floats
from volsim.numerics.portable import LOG_2PI
from volsim.numerics.recursions.objective import Maximum

_MOST_TRIED = 8  # parameters, all of whose combinations of powers are tried
_SIZES = np.array([float(f"{digit}e{power}") for power in range(-40, 40) for digit in (1, 3)])


def _drift(equation: OwnEquation, values: Mapping[str, Any], sd: Floats) -> Floats:
    """How far the variance moves from sd² after an error of that size, as a share of the larger."""
    h = sd * sd
    following = sum(equation.formula.at(values, h, u) for u in (sd, -sd)) / 2
    return np.nan_to_num((following - h) / np.maximum(abs(following), h), nan=np.inf)


@functools.lru_cache(maxsize=32)
def _scaling(equation: OwnEquation) -> tuple[Any, float] | None:
    """The power of the units in each parameter, and the sd that the starting values imply."""
    start, names = equation.formula.defaults, [x.name for x in equation.own_parameters()]
    if len(names) > _MOST_TRIED:
        return None
    powers = np.array(list(itertools.product((0, 1, 2), repeat=len(names))))
    h, u = np.array([[0.3, 1.0, 5.0, 2.0], [-2.0, 0.4, 1.5, -0.1]])
    probe = start | {name: start[name] or 0.01 for name in names}
    doubled = probe | {x: probe[x] * (1 << powers[:, i, None]) for i, x in enumerate(names)}
    ratios = equation.formula.at(doubled, 4 * h, 2 * u) / equation.formula.at(probe, h, u)
    fits = (abs(np.broadcast_to(ratios, (len(powers), 4)) - 4) < 1e-9).all(axis=1)
    rises = _drift(equation, start, _SIZES) > 0
    if not (fits.any() and len(turns := np.flatnonzero(rises[:-1] & ~rises[1:]))):
        return None
    sds = np.linspace(_SIZES[turns[0]], _SIZES[turns[0] + 1], 50)
    return powers[fits.argmax()], float(sds[abs(_drift(equation, start, sds)).argmin()])


def _targeted(equation: OwnEquation, name: str, sd: Floats) -> Floats:
    """The value of one parameter at which the variance stays nearest to each sd²."""
    values = np.tile(np.concatenate([-_SIZES[::-1], _SIZES]), (len(sd), 1))
    for _ in range(4):
        drifts = abs(_drift(equation, equation.formula.defaults | {name: values}, sd[:, None]))
        best = np.broadcast_to(drifts, values.shape).argmin(axis=1)[:, None] + [-1, 1]
        low, high = np.take_along_axis(values, best.clip(0, values.shape[1] - 1), axis=1).T
        values = low[:, None] + (high - low)[:, None] * np.linspace(0, 1, 21)
    return values[:, 10]


def _in_units_of_the_data(likelihood: Likelihood, sample: Sample, places: list[int]) -> Floats:
    """The user's start for each dataset. If its parameters do not scale as powers of the units, as
    in an equation of log h, one of them is moved so that the variance is the dataset's own."""
    equation, scale = likelihood.spec.dynamics, sample.constants[:, SCALE]
    assert isinstance(equation, OwnEquation)
    cases = np.tile(likelihood.space.points([{}]), (len(scale), 1 + len(places), 1))
    with np.errstate(all="ignore"):
        if scaling := _scaling(equation):
            cases[:, 1:, places] *= np.vander(scale / scaling[1], 3, True)[:, None, scaling[0]]
            cases = cases[:, :2]
        for i, place in enumerate([] if scaling else places, 1):
            cases[:, i, place] = _targeted(equation, likelihood.space.names[place], scale)
    heights = likelihood.at(cases := np.clip(cases, *likelihood.box), sample)
    heights[:, 0] -= 0.1 * sample.lengths  # the start as written must be far better to be taken
    return cases[np.arange(len(scale)), np.nan_to_num(heights, nan=-np.inf).argmax(axis=1)]


def _restarts(likelihood: Likelihood, start: Floats, places: list[int]) -> Floats:
    """The start with each parameter in turn much smaller, or nearer its upper bound."""
    (lower,), (upper,), restarts = *likelihood.box, []
    for place in places:
        x = start[:, place]
        for moved in (x / 10, np.minimum(3 * x, (x + 3 * upper[place]) / 4)):
            restarts.append(start.copy())
            restarts[-1][:, place] = moved
    for each in mean_starts(likelihood.spec.mean):
        restarts.append(start + likelihood.space.points([each]) - likelihood.space.points([{}]))
    return np.clip(restarts or [start], lower, upper)


def search(likelihood: Likelihood, sample: Sample) -> Maximum:
    """Search from the user's start, and from others if the result is doubtful or ARCH is weak."""
    equation, smooth = likelihood.spec.dynamics, smoothed(likelihood, sample)
    assert isinstance(equation, OwnEquation)
    places = [likelihood.space.names.index(each.name) for each in equation.own_parameters()]
    start = _in_units_of_the_data(likelihood, smooth, places)
    found = likelihood.maximise(start, smooth)
    gain = found.value + 0.5 * (LOG_2PI + 1) * sample.lengths  # over normal white noise
    is_sound_peak = is_sound(likelihood, sample, found)
    is_clear = is_sound_peak & (gain > 12) & (sample.kurtosis < 15)
    Optimum(likelihood, sample, found).restart(
        ~is_clear | bool(mean_starts(likelihood.spec.mean)),
        lambda _, rows: likelihood.maximise_from_each(
            _restarts(likelihood, start[rows], places), smooth.take(rows)
        ),
    )
    return sharpen(likelihood, sample, found)
