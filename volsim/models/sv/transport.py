"""Move φ, σ and ρ, and carry the path along with them.

Given the path, these parameters can hardly move, and given its shocks they move little more. So
this step holds a third thing: the path's noise under a normal approximation to its posterior (see
`kalman`). Were the approximation exact, that noise would be independent of the parameters, and they
would move as if the path had been integrated out. The step is valid however poor it is, because it
is accepted by the exact density, with the Jacobian of the change.

The approximation expands each return's likelihood about an *anchor*, the path's mean in burn-in.
"""

from typing import NamedTuple

from volsim.inference import proposals
from volsim.inference.proposals import Proposal
from volsim.models.sv.kalman import (
    GAIN,
    INTERCEPT,
    SD,
    Site,
    close,
    filter_step,
    first_belief,
    unwind,
)
from volsim.models.sv.model import (
    Model,
    Theta,
    choose,
    dynamics_of,
    inverse_volatility,
    is_seen,
    log_joint_of,
    squares_of,
)
from volsim.numerics import special
from volsim.numerics.arrays import Matrix, Vector, copy_where, empty
from volsim.numerics.elementary import empty_product, log_of_product, times
from volsim.numerics.jit import routine
from volsim.numerics.lanes import Lanes, any_lane, fma, lanes, where
from volsim.numerics.variates import Stream, log_uniform


class Anchor(NamedTuple):
    h: Vector
    scale: Vector  # exp(−h/2)


class Room(NamedTuple):
    chain: Matrix
    noise: Vector
    path: Vector


@routine
def room_for(length: int) -> Room:
    return Room(empty(length, 3), empty(length), empty(length))


@routine
def follow(anchor: Anchor, h: Vector, weight: float) -> None:
    """Move the anchor that share of the way to h."""
    for t in range(h.rows):
        anchor.h[t] = fma(weight, h[t] - anchor.h[t], anchor.h[t])
        anchor.scale[t] = inverse_volatility(anchor.h[t])


@routine
def _factorise(model: Model, theta: Theta, y: Vector, anchor: Anchor, chain: Matrix) -> Lanes:
    """Fill in the chain. Returns the log Jacobian of the path with respect to its noise."""
    dynamics, belief = dynamics_of(theta), first_belief(theta, model.stationary)
    jacobian = empty_product()
    for t in range(y.rows):
        z = y[t] * anchor.scale[t]
        site = Site(is_seen(y[t]), anchor.h[t], 0.5 * z * z - 0.5, 0.5 * z * z, z)
        belief = filter_step(belief, site, dynamics, chain, t)
        jacobian = times(jacobian, chain[t, SD])
    close(belief, chain, y.rows)
    return log_of_product(times(jacobian, chain[y.rows, SD]))


@routine
def _noise_of(chain: Matrix, h: Vector, noise: Vector) -> None:
    for t in range(h.rows):
        mean = fma(chain[t, GAIN], h[min(t + 1, h.rows - 1)], chain[t, INTERCEPT])
        noise[t] = (h[t] - mean) / chain[t, SD]


@routine
def coordinates(model: Model, theta: Theta) -> Vector:
    """Those of atanh φ, log σ and atanh ρ that are free."""
    free = model.free
    point = empty(free.phi + free.sigma + free.rho)
    if free.phi:
        point[0] = special.atanh(theta.phi)
    if free.sigma:
        point[int(free.phi)] = special.log(theta.sigma)
    if free.rho:
        point[point.rows - 1] = special.atanh(theta.rho)
    return point


@routine
def _at(model: Model, theta: Theta, point: Vector) -> Theta:
    free = model.free
    phi = special.tanh(point[0]) if free.phi else theta.phi
    sigma = special.exp(point[int(free.phi)]) if free.sigma else theta.sigma
    rho = special.tanh(point[point.rows - 1]) if free.rho else theta.rho
    return Theta(theta.mu, phi, sigma, rho)


@routine
def update_parameters(
    model: Model,
    theta: Theta,
    data: tuple[Vector, Vector, Anchor],
    tuning: tuple[Proposal, float],
    room: Room,
    stream: Stream,
) -> Theta:
    """A step of a random walk, then one of an independence chain."""
    (y, h, anchor), (proposal, rate), (chain, noise, path) = data, tuning, room
    point = coordinates(model, theta)
    trial = empty(point.rows)
    here = _factorise(model, theta, y, anchor, chain)
    here += log_joint_of(model, theta, h[0], squares_of(theta, y, h))
    _noise_of(chain, h, noise)
    for independent in (False, True):
        log_odds = proposals.propose(proposal, point, independent, stream, trial)
        new = _at(model, theta, trial)
        there = _factorise(model, new, y, anchor, chain)
        unwind(chain, noise, h.rows, lanes(0.0), path)
        there += log_joint_of(model, new, path[0], squares_of(new, y, path))
        accepted = log_uniform(stream) < there - here + log_odds
        if any_lane(accepted):
            copy_where(accepted, path, h)
        copy_where(accepted, trial, point)
        theta, here = choose(accepted, new, theta), where(accepted, there, here)
        if rate and not independent:
            proposals.learn(proposal, point, accepted, rate)
    return theta
