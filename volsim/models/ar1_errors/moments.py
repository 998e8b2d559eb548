"""Cross-products of the quasi-differenced data, at any ρ and at a cost that does not grow with n.

With v*₁ = √(1 − ρ²) v₁ and v*ₜ = vₜ − ρvₜ₋₁ for the rows of V = [X y],

    V*'V* = (1 − ρ)² Σvₜ'vₜ + ρ ΣΔvₜ'Δvₜ + ρ(1 − ρ)(v₁'v₁ + vₙ'vₙ).

Unlike the expansion in powers of ρ, this does not cancel as ρ → 1.
"""

from typing import NamedTuple

from volsim.numerics import kernel, routine
from volsim.numerics.arrays import Matrix, Vector, empty
from volsim.numerics.lanes import Lanes, fma, lanes
from volsim.numerics.linalg import add_outer, clear, quadratic_form


class Moments(NamedTuple):
    levels: Matrix
    differences: Matrix
    ends: Matrix


class Ssr(NamedTuple):
    """The three sums of `Moments` for the residuals at some β. They give the SSR at any ρ."""

    levels: Lanes
    differences: Lanes
    ends: Lanes


@routine
def moments_of(v: Matrix) -> Moments:
    size = v.columns
    moments, row = Moments(empty(size, size), empty(size, size), empty(size, size)), empty(size)
    for matrix in moments:
        clear(matrix)
    for t in range(v.rows):
        for j in range(size):
            row[j] = v[t, j]
        add_outer(moments.levels, row, lanes(1.0))
        if t == 0 or t == v.rows - 1:
            add_outer(moments.ends, row, lanes(1.0))
        if t > 0:
            for j in range(size):
                row[j] -= v[t - 1, j]
            add_outer(moments.differences, row, lanes(1.0))
    return moments


@kernel
def _mix(levels: Lanes, differences: Lanes, ends: Lanes, rho: Lanes) -> Lanes:
    return fma((1 - rho) * (1 - rho), levels, fma(rho * (1 - rho), ends, rho * differences))


@kernel
def moments_at(moments: Moments, rho: Lanes, out: Matrix) -> None:
    """Write the cross-products V*'V* of the data quasi-differenced at ρ into `out`."""
    for i in range(out.rows):
        for j in range(i + 1):
            out[i, j] = _mix(
                moments.levels[i, j], moments.differences[i, j], moments.ends[i, j], rho
            )


@kernel
def ssr_of(moments: Moments, b: Vector) -> Ssr:
    levels, differences, ends = moments
    return Ssr(quadratic_form(levels, b), quadratic_form(differences, b), quadratic_form(ends, b))


@kernel
def ssr_at(ssr: Ssr, rho: Lanes) -> Lanes:
    return _mix(ssr.levels, ssr.differences, ssr.ends, rho)


@kernel
def ssr_slope(ssr: Ssr, rho: Lanes) -> Lanes:
    """The derivative of the SSR in ρ."""
    return fma(2 * (rho - 1), ssr.levels, fma(1 - 2 * rho, ssr.ends, ssr.differences))
