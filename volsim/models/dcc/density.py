"""The log density of a block of standardised errors, with its exact derivatives.

A block is all k series, or a pair. With x = z √diag(Q), v = Q⁻¹x and m = x'v = z'R⁻¹z, a date adds

    −½ log |R| − ½ m,    or for t errors    −½ log |R| − ½ (ν + k) log(1 + m/(ν − 2))

to a constant. If w is twice the slope of the last term in m, the derivative with respect to Q is

    W = ½ (w vv' − Q⁻¹) + ½ diag((1 − w vᵢxᵢ)/Qᵢᵢ)

The derivatives of Q with respect to a, b and g each follow a recursion with the root b, and a score
is the inner product of W with one of them. Symmetric matrices are packed by rows of their lower
triangle.
"""

from math import inf, nan
from typing import NamedTuple

import numpy as np

from volsim.numerics import Floats, Integers, entry, kernel, lane_count, routine
from volsim.numerics.arrays import Matrix, Vector, cells, empty, fill, gather, local, scatter
from volsim.numerics.elementary import empty_product, log_of_ordinary, log_of_product, times
from volsim.numerics.lanes import Lanes, fma, lanes, minimum, sqrt, where
from volsim.numerics.linalg import add_outer, clear

SCORES = 4  # for a, b, g and ν


class Blocks(NamedTuple):
    """The blocks to evaluate, a row for each."""

    z: Floats  # (series of all the datasets, dates)
    members: Integers  # the rows of z in each block
    targets: Floats  # S, and then N
    values: Floats  # a, b, g, ν, and a date's constant with its derivative in ν
    is_asymmetric: bool
    student_t: bool
    has_sample_targets: bool  # whether S and N move with z


class ByDate(NamedTuple):
    """Sums over blocks, of what the standard errors need. It is empty if they are not wanted."""

    case: Integers  # (blocks, 2): the row of `sums` to add to, and the offset of those of `slopes`
    slopes: Floats  # like z: the derivative of the log likelihood in each error
    sums: Floats  # (cases, dates × 5): the scores, and the date's effect through S and N


@routine
def _load(blocks: Blocks, first: int, z: Matrix) -> None:
    doubles = cells(z)
    for lane in range(lane_count()):
        members = blocks.members[min(first + lane, len(blocks.members) - 1)]
        for i in range(z.columns):
            row = blocks.z[members[i]]
            for t in range(z.rows):
                doubles[(t * z.columns + i) * lane_count() + lane] = row[t]


@kernel
def _sweep(p: Matrix, column: Vector) -> tuple[Lanes, Lanes]:
    """Replace a matrix by minus its inverse. Returns its determinant and its smallest pivot."""
    determinant, smallest = lanes(1.0), lanes(inf)
    for k in range(p.rows):
        determinant = determinant * p[k, k]
        smallest = minimum(p[k, k], smallest)
        inverse = 1 / p[k, k]
        for i in range(p.rows):
            column[i] = p[max(i, k), min(i, k)]
        for i in range(p.rows):
            scaled = column[i] * inverse
            for j in range(i + 1):
                p[i, j] = fma(-scaled, column[j], p[i, j])
        for i in range(p.rows):
            p[max(i, k), min(i, k)] = column[i] * inverse
        p[k, k] = -inverse
    return determinant, smallest


@routine
def _forwards(
    blocks: Blocks,
    given: tuple[Matrix, Matrix, Vector],
    kept: tuple[Matrix, Matrix, Matrix],
    out: Vector,
) -> None:
    """Put the log likelihood, its gradient and the scores' outer product in `out`.

    If `kept` has rows, they get each date's W, its direct derivatives in z, and its scores.
    """
    (z, targets, values), (all_w, direct, all_scores), k = given, kept, given[0].columns
    a, b, g, nu, size = values[0], values[1], values[2], values[3], targets.columns
    p, slopes, work = empty(k, k), empty(3, size), empty(4, k)  # slopes of Q in a, b and g
    column, score, gradient, outer = empty(k), local(SCORES), local(SCORES), local(SCORES, SCORES)
    for at in range(size):
        slopes[0, at] = slopes[1, at] = slopes[2, at] = 0.0
    fill(gradient, 0.0)
    clear(outer)
    total, determinants, smallest = lanes(0.0), empty_product(), lanes(inf)
    for t in range(z.rows):
        at, scale = 0, lanes(1.0)
        for i in range(k):
            for j in range(i + 1):
                p[i, j] = fma(g, slopes[2, at], fma(a, slopes[0, at], targets[0, at]))
                at += 1
            work[0, i], work[1, i] = sqrt(p[i, i]), 1 / p[i, i]
            work[2, i], scale = z[t, i] * work[0, i], scale * work[1, i]
        determinant, pivot = _sweep(p, column)
        determinants, smallest = times(determinants, determinant * scale), minimum(smallest, pivot)
        m = lanes(0.0)
        for i in range(k):
            v = lanes(0.0)
            for j in range(k):
                v = fma(-p[max(i, j), min(i, j)], work[2, j], v)
            work[3, i], m = v, fma(v, work[2, i], m)
        fill(score, 0.0)
        w, twice = lanes(1.0), m
        if blocks.student_t:
            w, stretch = (nu + k) / (nu - 2 + m), log_of_ordinary(1 + m / (nu - 2))
            twice = (nu + k) * stretch + 0 * m
            score[3] = values[5] + 0.5 * (w * m / (nu - 2) - stretch)
        total, at = fma(-0.5, twice, total), 0
        for i in range(k):
            pull, fall = w * work[3, i], minimum(z[t, i], 0.0)
            for j in range(i + 1):
                weight = fma(pull, work[3, j], p[i, j])  # an entry off the diagonal counts twice
                if i == j:
                    weight = 0.5 * fma(fma(-pull, work[2, i], 1.0), work[1, i], weight)
                in_a, in_b, in_g = slopes[0, at], slopes[1, at], slopes[2, at]
                score[0], score[1] = fma(weight, in_a, score[0]), fma(weight, in_b, score[1])
                slopes[0, at] = fma(b, in_a, fma(z[t, i], z[t, j], -targets[0, at]))
                slopes[1, at] = fma(b, in_b, fma(a, in_a, g * in_g))
                if blocks.is_asymmetric:
                    score[2] = fma(weight, in_g, score[2])
                    slopes[2, at] = fma(b, in_g, fma(fall, minimum(z[t, j], 0.0), -targets[1, at]))
                if all_w.rows:
                    all_w[t, at] = weight
                at += 1
            if all_w.rows:
                direct[t, i] = -pull * work[0, i]
        for i in range(SCORES):
            gradient[i] += score[i]
            if all_w.rows:
                all_scores[t, i] = score[i]
        add_outer(outer, score, lanes(1.0))
    total += z.rows * values[4] - 0.5 * log_of_product(determinants)
    out[0] = where(smallest > 1e-12, total, nan)
    for i in range(SCORES):
        out[1 + i] = gradient[i]
        for j in range(SCORES):
            out[1 + SCORES * (i + 1) + j] = outer[max(i, j), min(i, j)]


@routine
def _backwards(
    blocks: Blocks, z: Matrix, values: Vector, kept: tuple[Matrix, Matrix, Matrix]
) -> None:
    """Add each error's effect through later dates, and through S and N, to its direct one."""
    (all_w, slopes, sums), a, b, g = kept, values[0], values[1], values[2]
    later, through = empty(all_w.columns), empty(2, all_w.columns)  # Σ bʲWₜ₊ⱼ₊₁; slopes in S and N
    for at in range(later.rows):
        later[at] = through[0, at] = through[1, at] = 0.0
    reach = lanes(0.0)
    for t in range(z.rows if blocks.has_sample_targets else 0):
        on_s, on_n = (1 - a * reach) / z.rows, -g * reach / z.rows
        for at in range(later.rows):
            through[0, at] = fma(on_s, all_w[t, at], through[0, at])
            through[1, at] = fma(on_n, all_w[t, at], through[1, at])
        reach = fma(b, reach, 1.0)
    for t in range(z.rows - 1, -1, -1):
        at, effect = 0, lanes(0.0)
        for i in range(z.columns):
            for j in range(i + 1):
                one, other, weight = z[t, i], z[t, j], fma(a, later[at], through[0, at])
                effect = fma(through[0, at], one * other, effect)
                if blocks.is_asymmetric:
                    both_fall = (one < 0) & (other < 0)
                    weight += where(both_fall, fma(g, later[at], through[1, at]), 0.0)
                    effect += where(both_fall, through[1, at] * one * other, 0.0)
                slopes[t, i] = fma(weight, other, slopes[t, i])
                slopes[t, j] = fma(weight, one, slopes[t, j])
                later[at] = fma(b, later[at], all_w[t, at])
                at += 1
        sums[t, SCORES] = effect


@routine
def _add_up(blocks: Blocks, first: int, slopes: Matrix, sums: Matrix, out: ByDate) -> None:
    """Add each lane to its case, in the order of the blocks, so that the width does not matter."""
    of_slopes, of_sums, k = cells(slopes), cells(sums), slopes.columns
    for lane in range(min(lane_count(), len(blocks.members) - first)):
        case, offset = out.case[first + lane]
        for i in range(k):
            row = out.slopes[offset + blocks.members[first + lane, i]]
            for t in range(len(row)):
                row[t] += of_slopes[(t * k + i) * lane_count() + lane]
        row = out.sums[case]
        for at in range(len(row)):
            row[at] += of_sums[at * lane_count() + lane]


@entry
def evaluate(blocks: Blocks, out: Floats, by_date: ByDate) -> None:
    n, k, size = blocks.z.shape[1], blocks.members.shape[1], blocks.targets.shape[1] // 2
    z, targets, values = empty(n, k), empty(np.intp(2), size), empty(blocks.values.shape[1])
    dates, found = n * (len(by_date.case) > 0), empty(out.shape[1])
    kept = empty(dates, size), empty(dates, k), empty(dates, np.intp(SCORES + 1))
    for first in range(0, len(out), lane_count()):
        _load(blocks, first, z)
        gather(blocks.targets, first, targets)
        gather(blocks.values, first, values)
        _forwards(blocks, (z, targets, values), kept, found)
        scatter(found, first, out)
        if dates:
            _backwards(blocks, z, values, kept)
            _add_up(blocks, first, kept[1], kept[2], by_date)
