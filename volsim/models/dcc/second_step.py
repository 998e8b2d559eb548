"""The second step: estimate a, b, g and ν from the standardised errors of the margins.

The objective sums the log densities of *blocks* of series. One block of them all gives the full
likelihood, and pairs give the composite one of Pakel, Shephard, Sheppard and Engle (2021).

The standard errors are the sandwich of the stacked estimating equations of both steps (Engle and
Sheppard 2001). Date t adds to the total score its own score, its effect through S and N, and its
effect through each margin's estimates. The last two, and the Hessian, are central differences in
the parameters of derivatives that are exact.
"""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from volsim.core.distributions.student_t import STUDENT_T
from volsim.core.observation_driven.likelihood import Standardised
from volsim.inference.asymptotic import inverse_information
from volsim.models.dcc.density import SCORES, Blocks, ByDate, evaluate
from volsim.numerics import Bools, Floats, Integers
from volsim.numerics.arrays import flat
from volsim.numerics.dense import diagonal, product, total, transposed
from volsim.numerics.optimise import maximise_each
from volsim.numerics.portable import LOG_2PI, LOG_PI
from volsim.numerics.recursions.derivatives import gradients
from volsim.numerics.recursions.functions import log_half_step
from volsim.numerics.recursions.program import Program
from volsim.numerics.recursions.terms import add_up, inputs, log

NAMES = ("dcc_a", "dcc_b", "dcc_g", "nu")
A, B, G, NU = range(SCORES)

_STARTS = ((0.003, 0.99), (0.015, 0.97), (0.04, 0.92), (0.08, 0.7), (0.05, 0.2))  # of a and b
_SLOW = 0.95  # a value of b
_MOST_SHARE = 0.99999  # of 1 − a − δg that b may take
_CLEAR_GAIN = 10.0  # over constant correlations, above which only two searches are made
_DIFFERENCE = 1e-3  # the step of the differences, in conditional standard errors
_NOTHING = ByDate(np.empty((0, 2), np.int64), np.empty((0, 0)), np.empty((0, 0)))


@functools.lru_cache(maxsize=16)
def _t_constant(k: int) -> Program:
    """log Γ((ν + k)/2) − log Γ(ν/2) − (k/2) log π(ν − 2), and its derivative."""
    (nu,) = inputs(1)
    rising = add_up(log(nu / 2 + k % 2 / 2 + j) for j in range(k // 2))
    value = rising + k % 2 * log_half_step(nu / 2) - k / 2 * (LOG_PI + log(nu - 2))
    return Program([nu], [], [value, *gradients([value], [nu])])


class Estimated(NamedTuple):
    values: Floats  # (datasets, NAMES)
    loglik: Floats
    converged: Bools
    is_held: Bools  # like the values: fixed, or on a bound


class SecondStep:
    def __init__(
        self,
        z: Floats,
        blocks: Integers,
        targets: tuple[Floats, Floats, Floats],
        held: Mapping[str, float],
        has_sample_targets: bool,
        nus: Floats | None = None,
    ) -> None:
        """`z` is (datasets, series, dates), and `blocks` has a row of series for each block.

        `targets` are S, N and δ. `held` has the parameters that are fixed, with ν = ∞ if normal.
        With `nus`, ν is held at another value for each dataset.
        """
        self._count, self._series, _ = z.shape
        self.z, self._z = z, flat(z.reshape(-1, z.shape[2]))
        self._nus = np.full(len(z), held.get("nu", np.nan)) if nus is None else nus
        self._blocks = blocks
        i, j = (blocks[:, each] for each in np.tril_indices(blocks.shape[1]))
        self._targets = np.concatenate([each[:, i, j] for each in targets[:2]], axis=2)
        self.targets, self._delta, self._held = targets[:2], targets[2], held
        self._flags = held.get("dcc_g") != 0, held.get("nu") != math.inf, has_sample_targets
        self.is_free = np.array([name not in held for name in NAMES])
        self.is_free[NU] &= nus is None

    @property
    def blocks_of_each(self) -> Integers:
        """The number of blocks that each series is in."""
        return np.bincount(self._blocks.ravel())

    def _with_own_nu(self, values: Floats) -> Floats:
        return np.column_stack([values[:, :NU], self._nus])

    def loglik(self, values: Floats) -> Floats:
        """At those values of a, b and g."""
        return self._evaluate(np.arange(self._count), self._with_own_nu(values))[0]

    def slopes_by_date(self, values: Floats) -> tuple[Floats, Floats]:
        """Likewise its derivatives: each date's in ν, and those in each z."""
        rows, n = np.arange(self._count), self._z.shape[1]
        case = rows.repeat(len(self._blocks))
        sums = np.zeros((self._count, n * (SCORES + 1)))
        by_date = ByDate(np.column_stack([case, 0 * case]), np.zeros(self._z.shape), sums)
        self._evaluate(rows, self._with_own_nu(values), by_date)
        return sums.reshape(self._count, n, -1)[..., NU], by_date.slopes.reshape(self.z.shape)

    def _evaluate(
        self, rows: Integers, values: Floats, by_date: ByDate = _NOTHING
    ) -> tuple[Floats, ...]:
        """The log likelihood, gradient and information of each dataset in `rows` at its values."""
        count, k = self._blocks.shape
        constants = np.tile([-k / 2 * LOG_2PI, 0.0], (len(rows), 1))
        constants = _t_constant(k)(values[:, NU:])[0] if self._flags[1] else constants
        members = (self._series * rows[:, None, None] + self._blocks).reshape(-1, k)
        each = np.repeat(np.hstack([values, constants]), count, axis=0)
        out = np.empty((len(members), 1 + SCORES + SCORES**2))
        targets = self._targets[rows].reshape(len(members), -1)
        evaluate(Blocks(self._z, members, flat(targets), each, *self._flags), out, by_date)
        sums = total(transposed(out.reshape(len(rows), count, -1)))
        outer = sums[:, 1 + SCORES :].reshape(-1, SCORES, SCORES)
        return sums[:, 0], sums[:, 1 : 1 + SCORES], outer

    def _values(self, rows: Integers, points: Floats) -> tuple[Floats, Floats]:
        """The parameters and their Jacobian. A search moves 1/ν, and b as a share of its range."""
        values, jacobian = points.copy(), np.tile(np.eye(SCORES), (len(rows), 1, 1))
        delta, room = self._delta[rows], 1 - points[:, A] - self._delta[rows] * points[:, G]
        if self.is_free[B]:
            values[:, B] *= room
            jacobian[:, B, :NU] = np.transpose([-points[:, B], room, -delta * points[:, B]])
        if self.is_free[NU]:
            values[:, NU] = 1 / points[:, NU]
            jacobian[:, NU, NU] = -np.square(values[:, NU])
        else:
            values[:, NU] = self._nus[rows]
        values[values[:, B] > room + 1e-12, A] = np.nan
        return values, jacobian * self.is_free

    def _at_points(self, rows: Integers, points: Floats) -> tuple[Floats, Floats, Floats]:
        values, jacobian = self._values(rows, points)
        value, gradient, information = self._evaluate(rows, values)
        information = product(transposed(jacobian), product(information, jacobian))
        return value, product(gradient[:, None], jacobian)[:, 0], information

    def _box(self) -> Floats:
        (fewest, most), held = STUDENT_T.parameters[0].bounds, self._held
        highest_a = _MOST_SHARE * (1 - held.get("dcc_b", 0.0))
        box = np.array([[0, 0, 0, 1 / most], [highest_a, _MOST_SHARE, 1, 1 / fewest]])
        return np.where(self.is_free, box, [*(held.get(name, 0.0) for name in NAMES[:NU]), 0.0])

    def _search(self, rows: Integers, starts: Floats) -> tuple[Floats, Floats, Bools]:
        return maximise_each(lambda some, at: self._at_points(rows[some], at), starts, self._box())

    def maximise(self) -> Estimated:
        """Search from the best of a few starts, and from all if the correlations hardly move.

        Real returns often have a peak for slow moves and another for quick ones, so a second search
        always starts on the side where the first did not end.
        """
        rows, box, room = np.arange(self._count), self._box(), 1 - self._held.get("dcc_b", 0.0)
        usual = [[a * room, b / (1 - a), a * room / 4, 1 / 8] for a, b in _STARTS]
        starts = np.unique(np.clip(usual, *box), axis=0)
        if len(starts) > 1:
            each = np.tile(starts, (self._count, 1))
            heights = np.nan_to_num(self._at_points(rows.repeat(len(starts)), each)[0], nan=-np.inf)
            first = starts[heights.reshape(self._count, -1).argmax(axis=1)]
        else:
            first = starts.repeat(self._count, axis=0)
        points, loglik, converged = self._search(rows, first)
        if self.is_free[B]:
            is_slow = self._values(rows, points)[0][:, B, None] > _SLOW
            other = self._search(rows, np.where(is_slow, *np.clip([usual[3], usual[0]], *box)))
            is_higher = other[2] & (other[1] > loglik + 1e-6)
            for mine, theirs in zip((points, loglik, converged), other, strict=True):
                mine[is_higher] = theirs[is_higher]
            gain = loglik - self._at_points(rows, points * [0, 0, 0, 1])[0]
            if len(some := np.flatnonzero((gain < _CLEAR_GAIN) | ~converged)):
                found = self._search(some.repeat(len(starts)), np.tile(starts, (len(some), 1)))
                best = np.where(found[2], found[1], -np.inf).reshape(len(some), -1).argmax(axis=1)
                best += len(starts) * np.arange(len(some))
                points[some], loglik[some], converged[some] = (each[best] for each in found)
            points[(points[:, A] == 0) & (points[:, G] == 0), B] = 0  # it then has no effect
        is_held = (points <= box[0]) | (points >= box[1])
        return Estimated(self._values(rows, points)[0], loglik, converged, is_held)

    def variances(self, optimum: Estimated, margins: Sequence[Standardised]) -> Floats:
        """The variance of each estimate, as (datasets, NAMES), or NaN if the Hessian is singular.

        The estimates of a margin whose own Hessian is singular are taken as known.
        """
        if not len(free := np.flatnonzero(self.is_free)):
            return np.zeros(optimum.values.shape)
        rows, n, cases = np.arange(self._count), self._z.shape[1], 2 * len(free)
        information = diagonal(self._evaluate(rows, optimum.values)[2])
        steps = _DIFFERENCE / np.sqrt(1 + information[:, free].T)
        moves = np.eye(SCORES)[free, None] * steps[..., None]  # (free, datasets, NAMES)
        values = (optimum.values + np.array([moves, -moves])).reshape(-1, SCORES)
        case = np.arange(len(values)).repeat(len(self._blocks))
        cases_by_row = np.column_stack([case, case // self._count * len(self._z)])
        blank = np.zeros((len(values), n * (SCORES + 1)))
        by_date = ByDate(cases_by_row, np.zeros((cases * len(self._z), n)), blank)
        gradients = self._evaluate(np.tile(rows, cases), values, by_date)[1]

        def slopes(each: Floats, *shape: int) -> Floats:
            up, down = each.reshape(2, len(free), self._count, *shape)
            return np.asarray((up - down) / (2 * steps.reshape(*steps.shape, *[1] * len(shape))))

        sums = by_date.sums.reshape(2, len(free), self._count, n, SCORES + 1)
        terms = slopes(sums[..., SCORES], n)  # (free, datasets, dates)
        terms += np.moveaxis(sums[0, 0] + sums[1, 0], 2, 0)[free] / 2 - total(terms)[..., None] / n
        in_errors = slopes(by_date.slopes, self._series, n)
        for i, margin in enumerate(margins):
            in_estimates = total(in_errors[:, :, i, None] * margin.slopes)
            weights = product(in_estimates[..., None, :], np.nan_to_num(margin.bread))
            terms += product(weights, np.nan_to_num(margin.scores))[..., 0, :]
        hessian = slopes(gradients, SCORES)[..., free].swapaxes(0, 1)
        bread = inverse_information((hessian + transposed(hessian)) / 2, optimum.is_held[:, free])
        found = np.zeros(optimum.values.shape)
        found[:, free] = total(np.square(product(bread, terms.swapaxes(0, 1))))
        return found
