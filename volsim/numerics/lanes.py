"""Numbers that hold one value per dataset, and the operations on them.

`Lanes` are doubles, `Words` are unsigned 64-bit integers, and a `Mask` is what comparisons give.
They take the usual operators, mix with scalars, and exist only inside kernels. The aliases below
are for the reader; numba infers and checks the real types, which `lowering` defines.
"""

from typing import Any, TypeAlias

from volsim.numerics.jit import primitive

Lanes: TypeAlias = Any
Words: TypeAlias = Any
Mask: TypeAlias = Any


@primitive
def lanes(a: float) -> Any:
    """A scalar in every lane."""


@primitive
def mask(flag: bool) -> Any:
    """A boolean in every lane."""


@primitive
def fma(a: Lanes, b: Lanes, c: Lanes) -> Any:
    """a·b + c, rounded once."""


@primitive
def sqrt(a: Lanes) -> Any:
    """The square root."""


@primitive
def where(chosen: Mask, a: Lanes, b: Lanes) -> Any:
    """a in the lanes of the mask, and b elsewhere."""


@primitive
def maximum(a: Lanes, b: Lanes) -> Any:
    """The larger. A NaN in `a` comes through, and one in `b` does not."""


@primitive
def minimum(a: Lanes, b: Lanes) -> Any:
    """The smaller, with NaN treated as in `maximum`."""


@primitive
def to_words(a: Lanes) -> Any:
    """The bits of each double."""


@primitive
def from_words(a: Words) -> Any:
    """The doubles that have those bits."""


@primitive
def packed(chosen: Mask) -> Any:
    """An integer whose bit i is lane i."""


@primitive
def any_lane(chosen: Mask) -> Any:
    """Whether any lane is in the mask."""


@primitive
def trailing_zeros(bits: int) -> Any:
    """The place of an integer's lowest set bit."""


@primitive
def polynomial(x: Lanes, coefficients: tuple[float, ...]) -> Any:
    """c₀ + c₁x + c₂x² + … for a tuple of coefficients."""
