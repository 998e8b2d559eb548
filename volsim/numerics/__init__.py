"""SIMD lanes, random streams and small linear algebra.

Everything here gives the same bits at any lane width and on any processor: it uses only IEEE
operations and explicit `fma`, never fastmath, BLAS or libm.
"""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from volsim.numerics.jit import entry, kernel, lane_count, light_entry, routine, using_lanes

__all__ = ["entry", "kernel", "lane_count", "light_entry", "routine", "using_lanes"]
__all__ += ["Bools", "Floats", "Integers"]

Floats: TypeAlias = NDArray[np.float64]
Integers: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]

REVISION = 1
"""Raise this when a change here alters any replicate's numbers."""
