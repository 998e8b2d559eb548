"""Run a model forwards, for a study's datasets and for forecasts alike."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from volsim.core.batch import Batch, Layout
from volsim.core.distributions.kernels import uniforms
from volsim.core.fitted import NEGATIVE, Future, Simulated, went_negative
from volsim.core.fitted_state import FittedState, as_starts, names_of
from volsim.core.observation_driven.dynamics import DATA_SCALE, Dynamics, Innovations
from volsim.core.observation_driven.mean import Mean
from volsim.core.parameters import Values
from volsim.core.regression import process
from volsim.core.regression.process import combine, normals
from volsim.numerics import Floats
from volsim.numerics.recursions.program import Program
from volsim.numerics.recursions.terms import Number, columns, inputs, sqrt
from volsim.numerics.streams import Streams


class Start(NamedTuple):
    """The parameters and initial conditions of each simulated path. One row can serve for all."""

    names: tuple[str, ...]
    values: Floats  # (runs, names)
    scale: Floats | float = 1.0  # the data's scale, in whose units the variance's values are
    state: Floats | None = None  # (runs, states). Otherwise the unconditional one
    lags: Floats | None = None  # (runs, lags): yₜ₋₁, yₜ₋₂, … Otherwise the unconditional mean

    def only(self, run: int) -> "Start":
        """The start of one run, among those that each have a scale and a state of their own."""
        assert isinstance(self.scale, np.ndarray)
        assert self.state is not None
        own = slice(run, run + 1)
        return Start(self.names, self.values[own], float(self.scale[run]), self.state[own])

    def records(self, **more: Floats) -> FittedState:
        """The runs as `FittedState`, with further fields. `of_records` is the inverse."""
        assert self.state is not None
        assert self.lags is not None
        names = [*self.names, "scale", *process.numbered("state", self.state.shape[1])]
        names += [*process.numbered("lag", self.lags.shape[1]), *more]
        whole, (k, state, lags) = np.empty((len(self.values), len(names))), _places(tuple(names))
        whole[:, :k], whole[:, k] = self.values, self.scale
        whole[:, state], whole[:, lags] = self.state, self.lags
        for i, each in enumerate(more.values(), len(names) - len(more)):
            whole[:, i] = each
        return as_starts(names, whole)

    @classmethod
    def of_records(cls, starts: FittedState) -> "Start":
        names, (k, state, lags) = names_of(starts), _places(names_of(starts))
        whole = np.ascontiguousarray(starts).view(np.float64).reshape(len(starts), -1)
        return cls(names[:k], whole[:, :k], whole[:, k], whole[:, state], whole[:, lags])


@functools.lru_cache(maxsize=64)
def _places(names: tuple[str, ...]) -> tuple[int, slice, slice]:
    k = names.index("scale")
    states, lags = (sum(x.startswith(f"{kind}_") for x in names[k:]) for kind in ("state", "lag"))
    return k, slice(k + 1, k + 1 + states), slice(k + 1 + states, k + 1 + states + lags)


@functools.lru_cache(maxsize=64)
def _program(
    model: tuple[Mean, Dynamics],
    names: tuple[str, ...],
    known: tuple[int, int],
    width: int,
    wanted: Literal["y", "paths", "latent", "futures", "moments"],
) -> Program:
    """Compile one step of a simulation. `known` counts the states and lags of y that are given.

    A row has up to four columns: vₜ, a draw for the regime or the realised measure, and the
    exogenous terms of mₜ and of hₜ. Any measure is the last output of all but "futures" and
    "moments".
    """
    (mean, dynamics), given, (scale, first_uniform) = model, inputs(len(names)), inputs(2)
    state, lags, row = inputs(known[0]), inputs(known[1]), columns(width)
    values: Values = {**dict(zip(names, given, strict=True)), DATA_SCALE: scale}
    padded: list[Number] = [*row, 0.0, 0.0, 0.0]
    (shock, draw, offset, exogenous), (initial, errors) = padded[:4], mean.split(state)
    innovations = Innovations(shock, exogenous, draw, first_uniform, draw)
    initial = initial or dynamics.initial(values, None)
    u, h, expected, measure, regime = dynamics.generate(values, initial, innovations)
    y, m = mean.generate(values, lags, errors, offset, scale, (u, h))
    sd, h, expected = scale * sqrt(h), scale * scale * h, scale * scale * expected
    simulated = [y, sd, expected, *([m] if mean.ar_lags or mean.nonlinear or width > 2 else [])]
    more = [measure] * (dynamics.measure is not None)
    outputs = {"y": [y, *more], "paths": [y, sd, *more], "futures": simulated, "moments": [m, h]}
    outputs["latent"] = (
        [y, sd, regime + 1, *more] if dynamics.regime_count > 1 else outputs["paths"]
    )
    return Program([*given, scale, first_uniform, *state, *lags], row, [], outputs[wanted])


def _extended(
    draw: Callable[[Streams, int], Floats], streams: Streams, count: int, earlier: int
) -> Floats:
    """Make `count` draws. The first `earlier` use other streams, and change none of the rest."""
    later = draw(streams, count - earlier)
    return (
        np.hstack([draw(streams.child("earlier"), earlier)[:, ::-1], later]) if earlier else later
    )


def _inputs(start: Start, first_uniform: Floats) -> tuple[Floats, tuple[int, int]]:
    """A program's inputs, with one row if all runs share it, and its counts of states and lags."""
    state, lags = (np.empty((1, 0)) if x is None else x for x in (start.state, start.lags))
    parts = (start.values, np.reshape(start.scale, (-1, 1)), first_uniform, state, lags)
    count = max(map(len, parts))
    rows = parts if count == 1 else [np.broadcast_to(x, (count, x.shape[1])) for x in parts]
    return np.concatenate(rows, axis=1), (state.shape[1], lags.shape[1])


def _shapes(dynamics: Dynamics, start: Start) -> dict[str, Floats]:
    return {name: start.values[:, start.names.index(name)] for name in dynamics.dist.names}


def _draws(
    dynamics: Dynamics, shocks: Floats, streams: Streams, steps: int, earlier: int = 0
) -> tuple[list[Floats], Floats]:
    """The columns of random draws by date, and each run's uniform for the pre-sample regimes.

    The first `earlier` steps lengthen a burn-in, without changing the draws of the later steps.
    """
    if dynamics.measure is not None:
        noise = _extended(normals, streams.child("measure"), steps, earlier)
        return [shocks, noise], np.zeros((1, 1))
    if dynamics.regime_count == 1:
        return [shocks], np.zeros((1, 1))
    drawn = _extended(uniforms, streams.child("regimes"), steps + 1, earlier)
    return [shocks, drawn[:, 1:]], drawn[:, :1]


def _rows(row: Sequence[Floats]) -> Floats:
    return np.stack(row, axis=2) if row[1:] else row[0][..., None]


def _with_regressors(row: list[Floats], driven: Sequence[Floats]) -> list[Floats]:
    """The columns, followed by any terms that regressors add to the mean and to the variance."""
    terms = [np.broadcast_to(each, row[0].shape) for each in driven]
    return row + [row[-1]] * (2 - len(row)) + terms if driven else row


def futures(
    model: tuple[Mean, Dynamics], start: Start, future: Future, driven: Sequence[Floats] = ()
) -> Simulated:
    """Go on from `start`. `driven` is empty, or the regressors' terms in mₜ and in hₜ."""
    (streams, steps, _, shocks, with_moments, pool, _), dynamics = future, model[1]
    shapes = _shapes(dynamics, start)
    if shocks is None and pool and all(len(x) == 1 for x in shapes.values()):
        shocks = dynamics.dist.deal({k: x.item() for k, x in shapes.items()}, pool, streams, steps)
    elif shocks is None:
        shocks = dynamics.dist.draw(shapes, streams, steps)
    row, first_uniform = _draws(dynamics, future.stressed(shocks), streams, steps)
    (given, known), row = _inputs(start, first_uniform), _with_regressors(row, driven)
    if not with_moments:
        program = _program(model, start.names, known, len(row), "paths")
        _, found = program(np.broadcast_to(given, (future.paths, given.shape[1])), _rows(row))
        y, sd, *measure = np.moveaxis(found, 2, 0)
        return Simulated(y, sd, measure=next(iter(measure), None))
    data = row[0].T[None] if len(row) == 1 else np.array([each.T for each in row])
    program = _program(model, start.names, known, len(row), "futures")
    if len(given) == 1 and not program.depends_on_data(2) and program.code.outputs == 3:
        y, sd = _program(model, start.names, known, len(row), "paths").across(given, data)[:2].mT
        expected, m = program(given, data.T[:1])[1][..., 2], []
    else:
        y, sd, expected, *m = program.across(given, data).mT
    constant = [i for i, name in enumerate(start.names) if name == "const"]
    mean = m[0] if m else start.values[:, constant].sum(axis=1, keepdims=True)
    return Simulated(y, sd, mean, expected)


def next_date(model: tuple[Mean, Dynamics], start: Start, driven: Sequence[Floats] = ()) -> Floats:
    """mₜ and hₜ at the date after each start, as (runs, 2). With one regime they are not random."""
    given, known = _inputs(start, np.zeros((1, 1)))
    row = _with_regressors([np.zeros((1, 1))], [each[:, :1] for each in driven])
    return _program(model, start.names, known, len(row), "moments")(given, _rows(row))[1][:, 0]


def datasets(
    mean: Mean,
    dynamics: Dynamics,
    values: Mapping[str, float],
    layout: Layout,
    burn_in: int,
    streams: Streams,
    earlier: int = 0,
    given: Future | None = None,
    with_latent: bool = False,
) -> Batch:
    """Simulate a batch. Regressors are standard normal, and those in the variance are squared.

    A negative `burn_in` sets that many first values to zero, and starts the recursion after them.
    `earlier` dates lengthen the burn-in without changing any later date's innovations. `given` has
    the shocks of one series among several, and its own streams for any other draws.
    """
    count, steps = len(streams.replicates), layout.n + burn_in + earlier
    x, driven = np.broadcast_to(1.0, (count, layout.n, 1)), list[Floats]()
    if layout.regressors > 1:
        x = np.ones((count, max(steps, layout.n), layout.regressors))
        numbers = range(1, layout.regressors + 1)
        for j in (j for j in numbers[1:] if j != dynamics.measure):
            drawn = _extended(normals, streams.child("regressor", j - 1), x.shape[1], earlier)
            x[..., j - 1] = drawn * drawn if j in dynamics.exogenous else drawn
        in_variance = {j: values[each.name] for j, each in dynamics.exogenous.items()}
        kinds = (mean.slopes(values), in_variance)
        driven = [combine(x[:, -steps:], [slopes.get(j, 0) for j in numbers]) for slopes in kinds]
    zeros = np.zeros((count, max(-burn_in, 0)))
    start = Start(tuple(values), np.array([list(values.values())], np.float64), lags=zeros[:1])
    draw = functools.partial(dynamics.dist.draw, _shapes(dynamics, start))
    own, _, _, shocks, *_ = given or Future(streams, steps)
    shocks = _extended(draw, own, steps, earlier) if shocks is None else shocks
    row, first_uniform = _draws(dynamics, shocks, own, steps, earlier)
    row = _with_regressors(row, driven)
    first, known = _inputs(start, first_uniform)
    program = _program(
        (mean, dynamics), start.names, known, len(row), "latent" if with_latent else "y"
    )
    _, found = program(np.broadcast_to(first, (count, first.shape[1])), _rows(row))
    y = found[..., 0]
    failures = {NEGATIVE: went_negative(y)} if dynamics.may_go_negative else {}
    if dynamics.measure is not None:
        x[:, -steps:, dynamics.measure - 1] = found[..., -1]
    y = np.concatenate([zeros, y], axis=1) if burn_in < 0 else y[:, -layout.n :]
    names = ("volatility", "regime")[: with_latent * min(dynamics.regime_count, 2)]
    latent = {name: found[:, -layout.n :, i] for i, name in enumerate(names, 1)}
    return Batch(layout, y, x[:, -layout.n :], failures=failures, latent=latent)
