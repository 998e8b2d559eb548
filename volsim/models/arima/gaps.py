"""ARIMA on a series with missing periods, by the Kalman filter on the series itself (Jones 1980).

The state has the forecasts of the next r values of w, and then the last values of y that the
differences need. Those start unknown, and the exact diffuse filter of Koopman (1997) lets the first
observations determine them. With nothing missing, the likelihood is that of the differences.
Its derivatives are central differences.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from volsim.core.batch import Batch
from volsim.core.observation_driven.peaks import Optimum
from volsim.core.observation_driven.simulation import Start
from volsim.models.arima import polynomials
from volsim.numerics import Floats, entry, routine
from volsim.numerics.dense import total
from volsim.numerics.elementwise import log_of
from volsim.numerics.optimise import maximise_each
from volsim.numerics.portable import LOG_2PI

_STEP = 2e-5  # of the differences, in the coordinates of the search


class System(NamedTuple):
    """yₜ = const + z·aₜ, and the next state is Taₜ + ψεₜ₊₁. ε has unit variance."""

    ar: Floats  # padded with zeros to r
    psi: Floats
    z: Floats
    const: float


class KalmanState(NamedTuple):
    means: Floats  # (runs, states)
    covariance: Floats
    diffuse: Floats  # the part of the covariance that is infinite


@routine
def _move(system: System, v: Floats, const: float, out: Floats) -> None:
    """Tv, for a state that has seen its date's value. `const` is 0 for a part of a covariance."""
    r, y, last = len(system.ar), const, 0.0
    for i in range(len(v)):
        y += system.z[i] * v[i]
    for i in range(r):
        last += system.ar[i] * v[r - 1 - i]
        out[i] = v[min(i + 1, r - 1)]
    out[r - 1] = last
    for i in range(r, len(v)):
        out[i] = y if i == r else v[i - 1]


@routine
def _move_matrix(system: System, p: Floats, work: Floats) -> None:
    for _ in range(2):
        for i in range(len(p)):
            _move(system, p[i], 0.0, work[i])
        for i in range(len(p)):
            for j in range(len(p)):
                p[i, j] = work[j, i]


@routine
def _with_y(system: System, p: Floats, out: Floats) -> float:
    """Fill in the covariance of the state with y, and return the variance of y."""
    variance = 0.0
    for i in range(len(p)):
        out[i] = 0.0
        for j in range(len(p)):
            out[i] += p[i, j] * system.z[j]
        variance += system.z[i] * out[i]
    return variance


@entry
def _run(
    system: System, state: KalmanState, data: Floats, unknown: int, variances: Floats, work: Floats
) -> None:
    """Turn each row of y into its prediction errors, and give their variances, or NaN for none.

    `unknown` counts the diffuse states. If it is negative, turn standardised errors into y instead.
    """
    means, p, diffuse = state
    size = len(p)
    gain, sharp, moved = work[size], work[size + 1], work[size + 2]
    for t in range(data.shape[1]):
        f, is_seen = _with_y(system, p, gain), not np.isnan(data[0, t])
        g = _with_y(system, diffuse, sharp) if unknown > 0 else 0.0
        is_first = is_seen and g > 1e-8
        variances[t] = f if is_seen and not is_first else np.nan
        for run in range(len(means)):
            a, mean = means[run], system.const
            for i in range(size):
                mean += system.z[i] * a[i]
            error = data[run, t] * np.sqrt(f) if unknown < 0 else data[run, t] - mean
            data[run, t] = mean + error if unknown < 0 else error
            for i in range(size if is_seen else 0):
                a[i] += sharp[i] / g * error if is_first else gain[i] / f * error
            _move(system, a, system.const, moved)
            for i in range(size):
                a[i] = moved[i]
        for i in range(size if is_seen else 0):
            for j in range(size):
                if is_first:
                    crossed = gain[i] * sharp[j] + sharp[i] * gain[j]
                    p[i, j] += (sharp[i] * sharp[j] * f / g - crossed) / g
                    diffuse[i, j] -= sharp[i] * sharp[j] / g
                else:
                    p[i, j] -= gain[i] * gain[j] / f
        unknown -= is_first
        if unknown > 0:
            _move_matrix(system, diffuse, work)
        _move_matrix(system, p, work)
        for i in range(len(system.psi)):
            for j in range(len(system.psi)):
                p[i, j] += system.psi[i] * system.psi[j]


def run(system: System, state: KalmanState, data: Floats, unknown: int) -> tuple[Floats, Floats]:
    """What `_run` makes of the data, and the variances. The state moves on in place."""
    size, data = len(state.covariance), np.array(data, np.float64, order="C")
    variances, work = np.empty(data.shape[1]), np.empty((size + 3, size))
    _run(system, state, data, unknown, variances, work)
    return data, variances


class InLevels(NamedTuple):
    """A model, for y less its regressors and in units of the innovations' sd."""

    period: int | None
    gaps: Sequence[int]
    slopes: Mapping[int, str]

    def system(self, values: Mapping[str, float]) -> System:
        ar = polynomials.autoregression(values, self.period)
        psi = [1.0, *polynomials.moving_average(values, self.period)]
        r, weights = max(len(ar), len(psi)), polynomials.integrated(list[float](), self.gaps)
        padded, responses = (np.append(x, np.zeros(r - len(x))) for x in (ar, psi))
        for i in range(1, r):
            responses[i] += (padded[:i] * responses[:i][::-1]).sum()
        z = np.array([1.0, *[0.0] * (r - 1), *weights])
        return System(padded, responses, z, float(values.get("const", 0.0) / self.sd(values)))

    @staticmethod
    def sd(values: Mapping[str, float]) -> float:
        return float(values["scale"] * np.sqrt(values["sigma2"]))

    def _first(self, values: Mapping[str, float], system: System) -> KalmanState:
        r, size, psi = len(system.ar), len(system.z), system.psi
        p = np.zeros((size, size))
        p[0, :r] = p[:r, 0] = polynomials.autocovariances(values, self.period, r)[:r]
        for i in range(1, r):  # a later forecast lacks one more of the innovations
            p[i, i:r] = p[i:r, i] = p[i - 1, i - 1 : r - 1] - psi[i - 1] * psi[i - 1 : -1]
        return KalmanState(np.zeros((1, size)), p, np.diag(1.0 * (np.arange(size) >= r)))

    def filtered(
        self, values: Mapping[str, float], series: Batch
    ) -> tuple[Floats, Floats, KalmanState]:
        """The prediction errors of one series, their variances, and the state after it."""
        system, u = self.system(values), series.y.copy()
        for j, name in self.slopes.items():
            u -= values[name] * series.x[..., j - 1]
        state = self._first(values, system)
        (errors,), variances = run(system, state, u / self.sd(values), sum(self.gaps))
        return errors, variances, state

    def log_densities(self, values: Mapping[str, float], series: Batch) -> Floats:
        """In standard units, at each date that has one."""
        e, f, _ = self.filtered(values, series)
        e, f = e[~np.isnan(f)], f[~np.isnan(f)]
        return -0.5 * (LOG_2PI + log_of(f * values["sigma2"]) + e * e / f)

    def count(self, series: Batch) -> int:
        """The number of dates in the likelihood, or 0 if a season is never observed."""
        white = {"scale": 1.0, "sigma2": 1.0} | dict.fromkeys(self.slopes.values(), 0.0)
        count = np.count_nonzero(~np.isnan(self.filtered(white, series)[1]))
        return int(count * (count + sum(self.gaps) == np.count_nonzero(~np.isnan(series.y))))


def values_at(end: Start, row: int) -> dict[str, float]:
    scale = np.broadcast_to(end.scale, len(end.values))[row]
    return {**dict(zip(end.names, end.values[row], strict=True)), "scale": scale}


def maximise(model: InLevels, series: Batch, optimum: Optimum) -> tuple[Floats, Floats]:
    """Move one series' optimum from that of its interpolated values to the exact one, in place.

    Returns the Hessian there, and the outer product of the scores.
    """
    (likelihood, sample, found), count = optimum, model.count(series)
    box, k = likelihood.box[:, 0], found.point.shape[1]

    def densities(points: Floats) -> Floats:
        end = likelihood.filter(points, sample.take(np.zeros(len(points), np.int64))).end
        each = (model.log_densities(values_at(end, i), series) for i in range(len(points)))
        return np.array([x if len(x) == count else np.full(count, np.nan) for x in each])

    def slopes(of: Any, point: Floats, step: float) -> Floats:
        up, down = (np.clip(point + sign * step * np.eye(k), *box) for sign in (1, -1))
        return np.asarray((of(up) - of(down)) / np.maximum((up - down).diagonal(), 1e-300)[:, None])

    def outer(scores: Floats) -> Floats:
        return np.array([total(scores * each) for each in scores])

    def evaluate(_: Any, points: Floats) -> tuple[Floats, Floats, Floats]:
        scores = np.array([slopes(densities, point, _STEP) for point in points])
        return total(densities(points)), total(scores), np.array(list(map(outer, scores)))

    # Interpolation makes outliers in a seasonal series, so a second search ignores their effect.
    is_lag = np.array([name.startswith("kappa") for name in likelihood.space.names])
    starts = np.array([found.point[0], np.where(is_lag, 0.3 * found.point[0], found.point[0])])
    points, heights, converged = maximise_each(evaluate, starts, box)
    best = int(np.argmax(np.where(converged, heights + np.array([1e-7, 0]), -np.inf)))
    found.point[0] = points[best]
    found.value[0] = heights[best]
    found.converged[0] = converged[best] & (count > k)
    hessian = slopes(lambda some: evaluate(None, some)[1], points[best], 10 * _STEP)
    return (hessian + hessian.T) / 2, outer(slopes(densities, points[best], _STEP))
