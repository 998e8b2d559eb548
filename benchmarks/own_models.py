"""A model written with @volsim.model, against the same model in JAX and in numba, on one core."""

import os
import runpy
import subprocess
import sys
import time
from statistics import median

import numba
import numpy as np

import volsim
from benchmarks.report import a_replicate, compare, seconds, target
from volsim.models.own.particles import ParticleFilter
from volsim.numerics.streams import Streams, digest
from volsim.plugins.date import graph_of
from volsim.spec.source import bundled_code

_N, _PARTICLES, _ROUNDS = 1000, 1024, 4
_NEW_MODEL = """
import sys, numpy as np, volsim
from volsim.distributions import StudentT

@volsim.model(bounds={"phi": (-1, 1), "kappa": (0, 1), "nu": (2.05, 500)})
def new(t, omega=0.0, phi=0.95, kappa=0.06, nu=7.0):
    level = t.state("level", first=omega + float(sys.argv[1]))  # so that no cache has it
    square = (t.observe(StudentT(nu, scale=np.exp(level))) * np.exp(-level)) ** 2
    t.next(level=omega + phi * (level - omega) + kappa * ((nu + 1) * square / (nu + square) - 1))

volsim.fit(volsim.simulate(new), new.mle).params
"""


def _in_jax(datasets: int):
    """Times a replicate: simulating, scoring steps that are halved if they fail, and a sandwich."""
    import jax
    import jax.numpy as jnp
    from jax.scipy.stats import t as student

    jax.config.update("jax_enable_x64", True)
    truth = jnp.array([0.0, 0.95, 0.06, 7.0])
    low, high = jnp.array([-50, -1, 0, 2.05]), jnp.array([50, 1, 1, 500])

    def following(theta, level, z):
        omega, phi, kappa, nu = theta
        return omega + phi * (level - omega) + kappa * ((nu + 1) * z * z / (nu + z * z) - 1)

    def by_date(theta, y):
        def date(level, value):
            z = value * jnp.exp(-level)
            return following(theta, level, z), (z, level)

        z, level = jax.lax.scan(date, theta[0], y)[1]
        return student.logpdf(z, theta[3]) - level

    def replicate(key):
        shocks = jax.random.t(key, truth[3], (_N,))
        levels = jax.lax.scan(lambda x, z: (following(truth, x, z), x), truth[0], shocks)[1]
        y = jnp.exp(levels) * shocks

        def scored(theta):
            scores, each = jax.jacfwd(lambda x: (by_date(x, y),) * 2, has_aux=True)(theta)
            step = jnp.linalg.solve(outer := scores.T @ scores, slope := scores.sum(axis=0))
            return theta, each.sum(), step, slope @ step, outer

        def climb(state):
            best, share, turn = state
            tried = scored(jnp.clip(best[0] + share * best[2], low, high))
            rose = tried[1] >= best[1]
            best = jax.tree.map(lambda new, old: jnp.where(rose, new, old), tried, best)
            return best, jnp.where(rose, 1.0, share / 2), turn + 1

        start = scored(truth), 1.0, 0
        best = jax.lax.while_loop(lambda x: (x[0][3] > 1e-6) & (x[2] < 60), climb, start)[0]
        bread = jnp.linalg.inv(jax.jacfwd(jax.jacfwd(lambda x: by_date(x, y).sum()))(best[0]))
        return best[0], jnp.sqrt((bread @ best[4] @ bread).diagonal())

    def timed(width: int, seed: int) -> float:
        keys = jax.random.split(jax.random.key(seed), datasets).reshape(-1, width)
        return seconds(lambda: jax.block_until_ready([several(each) for each in keys])) / datasets

    several = jax.jit(jax.vmap(replicate))
    return lambda seed: min(timed(width, seed) for width in (16, 64))


@numba.njit(fastmath=True)
def _in_numba(rng, y, mu, phi, sigma):
    """A bootstrap filter of stochastic volatility, which resamples systematically at every date."""
    h, total = mu + sigma / np.sqrt(1 - phi * phi) * rng.standard_normal(_PARTICLES), 0.0
    covered, following = np.empty(_PARTICLES), np.empty(_PARTICLES)
    for value in y:
        so_far, parent = 0.0, 0
        for i in range(_PARTICLES):
            covered[i] = so_far = so_far + np.exp(-0.5 * (h[i] + value * value * np.exp(-h[i])))
        gap, offset = so_far / _PARTICLES, rng.random()
        total += np.log(gap / np.sqrt(2 * np.pi))
        for i in range(_PARTICLES):
            while covered[parent] < (i + offset) * gap and parent + 1 < _PARTICLES:
                parent += 1
            following[i] = mu + phi * (h[parent] - mu) + sigma * rng.standard_normal()
        h, following = following, h
    return total


def _filters() -> bool:
    model = runpy.run_path(str(bundled_code()["example_models.py"]))["stochastic_volatility"]
    y, theta, rng = (
        volsim.simulate(model).y.to_numpy(),
        (-1.0, 0.95, 0.25),
        np.random.default_rng(1),
    )
    filters, count = ParticleFilter(graph_of(model), y[:, None]), 32
    given = np.tile(theta, (count, 1)), _PARTICLES, Streams(digest("filters"), range(count))
    works = (
        lambda: filters.by_date(*given),
        lambda: [_in_numba(rng, y, *theta) for _ in range(count)],
    )
    rounds = [tuple(seconds(work) / count for work in works) for _ in range(_ROUNDS)]
    ours, theirs = works[0]()[..., 0].sum(axis=1).mean(), np.mean(works[1]())
    assert abs(ours - theirs) < 1
    return compare("a particle filter", "numba", rounds, 4)


def _first_estimate() -> float:
    start = time.monotonic()
    subprocess.run([sys.executable, "-c", _NEW_MODEL, str(time.time() * 1e-12)], check=True)
    return time.monotonic() - start


def measure() -> bool:
    cores, name = os.sched_getaffinity(0), "example_models.py:beta_t_egarch"
    os.sched_setaffinity(0, {min(cores)})
    try:
        ours = a_replicate({"model": name, "n": _N}, {"method": f"{name}.mle"}, 2048)
        theirs = _in_jax(256)
        rounds = [(ours(i), theirs(i)) for i in range(_ROUNDS)]
        met = [compare("a replicate of Beta-t-EGARCH", "JAX", rounds, 12), _filters()]
        wait = median([_first_estimate() for _ in range(_ROUNDS)][1:])
    finally:
        os.sched_setaffinity(0, cores)
    return all([*met, target("a new model's first estimate", f"{wait:.1f} s", "3 s", wait <= 3)])
