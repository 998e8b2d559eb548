"""A sampler's random numbers, drawn for a block of iterations at a time.

The steps of an iteration each wait for the last, whereas draws are independent. In a loop of their
own the processor overlaps them, and no half of a pair of normals is wasted.
"""

from typing import NamedTuple

from volsim.numerics import routine
from volsim.numerics.arrays import Matrix, Vector, copy_where, empty, local
from volsim.numerics.variates import Stream, log_uniform, normal_pair

BLOCK = 16


class Noise(NamedTuple):
    """Standard normals and log uniforms, with a row for each iteration of the block."""

    normals: Matrix
    log_uniforms: Vector


@routine
def workspace_for_noise(normals: int) -> Noise:
    return Noise(empty(BLOCK, normals), empty(BLOCK))


@routine
def refill(noise: Noise, stream: Stream) -> None:
    own, normals = local(4), noise.normals  # a local stream stays in registers
    copy_where(True, stream, own)
    for i in range(0, BLOCK, 2):
        for j in range(normals.columns):
            normals[i, j], normals[i + 1, j] = normal_pair(own)
    for i in range(BLOCK):
        noise.log_uniforms[i] = log_uniform(own)
    copy_where(True, own, stream)
