"""The processes of several series: random_walk, var and vecm."""

from typing import Annotated, Any

import numpy as np
from pydantic import Field, PlainValidator

from volsim.core.autoregressive import MAX_SERIES, Autoregressive, Variance
from volsim.core.batch import Batch
from volsim.core.settings import Real, SettingError, Whole, checks_settings
from volsim.errors import brief
from volsim.numerics import Floats
from volsim.numerics.dense import cholesky, product, running_sums
from volsim.numerics.streams import Streams

_MOST_STATES = 300  # lags × series


def _array(written: Any) -> Any:
    cells = np.array(written, object)
    if cells.ndim > 3 or not all(type(x) in (int, float) and abs(x) <= 1e100 for x in cells.flat):
        raise ValueError(f"must be numbers, in rows of equal length, not {brief(written)}")
    return (cells.astype(np.float64) + 0.0).tolist()


Array = Annotated[Any, PlainValidator(_array)]


def _by_lag(key: str, written: Array, series: int | None = None) -> Floats:
    """A setting's square matrix, or its list of them, as (lags, series, series)."""
    a = np.array(written, np.float64)
    a = np.zeros((0, series, series)) if series and not a.size else a[None] if a.ndim == 2 else a
    size = series or (a.shape[1] if a.ndim == 3 else 0)
    if not size or a.shape[1:] != (size, size):
        shape = f"{series} × {series}" if series else "square"
        raise SettingError(key, f"must be a {shape} matrix, as a list of rows, or a list of those")
    if size > MAX_SERIES or len(a) * size > _MOST_STATES:
        limits = f"{MAX_SERIES} series, and {_MOST_STATES} for lags × series"
        raise SettingError(key, f"is too large. The limits are {limits}")
    return a


class RandomWalk(Autoregressive):
    """Independent random walks from zero."""

    name = "random_walk"

    dimension: Annotated[Whole, Field(ge=1, le=MAX_SERIES)] = 1
    """The number of series."""
    drift: Annotated[Real, Field(ge=-1e90, le=1e90)] = 0.0
    """The mean step of the last series. The others have no drift."""
    sigma2: Variance = 1.0
    """The variance of a step."""

    def coefficients(self) -> Floats:
        return np.eye(self.dimension)[None]

    def truth(self) -> dict[str, float]:
        return {"const": self.drift if self.dimension == 1 else 0.0, "ar_1": 1.0}

    def intercepts(self) -> Floats:
        return self.drift * np.eye(self.dimension)[-1]

    def innovation_covariance(self) -> Floats:
        return self.sigma2 * np.eye(self.dimension)

    def loadings(self) -> Floats:
        return np.asarray(np.sqrt(self.sigma2) * np.eye(self.dimension))

    def simulate(self, streams: Streams) -> Batch:
        steps = self.innovations(streams, self.dimension)
        steps *= np.sqrt(self.sigma2)
        steps[..., -1] += self.drift
        return self.as_batch(running_sums(steps)[:, -self.n :])


class _Correlated(Autoregressive):
    const: Array = 0.0
    """The constant of each equation. A single number serves for all."""
    covariance: Array | None = None
    """The covariance matrix of the innovations, by default the identity. They are drawn as its
    Cholesky factor times independent innovations."""

    def intercepts(self) -> Floats:
        return np.broadcast_to(self.const, self.series_count)

    def innovation_covariance(self) -> Floats:
        given = self.covariance
        return np.eye(self.series_count) if given is None else np.array(given)

    @checks_settings
    def _check_shapes(self) -> None:
        g, sigma = self.series_count, self.innovation_covariance()
        if np.shape(self.const) not in ((), (g,)):
            raise SettingError("const", f"must be a number, or a list of {g}")
        if sigma.shape != (g, g) or (sigma != sigma.T).any():
            raise SettingError("covariance", f"must be a symmetric {g} × {g} matrix")
        sd = np.sqrt(np.maximum(sigma.diagonal(), 1e-100))
        if np.linalg.eigvalsh(sigma / sd / sd[:, None])[0] < 1e-10:
            raise SettingError("covariance", "must be positive definite")

    def truth(self) -> dict[str, float]:
        """No true values for univariate methods, whose models the first series does not obey."""
        return {}

    def loadings(self) -> Floats:
        return cholesky(self.innovation_covariance())[0]

    def simulate(self, streams: Streams) -> Batch:
        errors = product(self.innovations(streams, self.series_count), self.loadings())
        return self.as_batch(self.respond(errors + self.intercepts()))


class Var(_Correlated):
    """A vector autoregression: yₜ = const + A₁yₜ₋₁ + … + εₜ."""

    name = "var"

    ar: Array = Field(default=[[0.5, 0.1], [0.0, 0.5]])
    """The lag matrix A₁, with a row for each equation, or a list of such matrices."""

    def coefficients(self) -> Floats:
        return _by_lag("ar", self.ar)


class Vecm(_Correlated):
    """An error-correction model: Δyₜ = const + αβ'yₜ₋₁ + Γ₁Δyₜ₋₁ + … + εₜ."""

    name = "vecm"

    alpha: Array = Field(default=[-0.2, 0.1])
    """The speeds of adjustment: a number for each series, or a row with one for each relation."""
    beta: Array = Field(default=[1.0, -1.0])
    """The cointegrating vectors, in the same shape as alpha."""
    gamma: Array = Field(default=[])
    """The short-run matrix Γ₁, with a row for each equation, or a list of such matrices."""

    def long_run(self) -> Floats:
        """The long-run matrix Π = αβ'."""
        alpha, beta = np.array(self.alpha), np.array(self.beta)
        if not (alpha.size and alpha.ndim in (1, 2) and len(alpha) <= MAX_SERIES):
            raise SettingError("alpha", f"must have a row for each of up to {MAX_SERIES} series")
        if beta.shape != alpha.shape:
            raise SettingError("beta", "must have the shape of alpha, with a row for each series")
        pairs = zip(alpha.reshape(len(alpha), -1).T, beta.reshape(len(beta), -1).T, strict=True)
        return np.asarray(sum(np.outer(*pair) for pair in pairs))

    def coefficients(self) -> Floats:
        pi = self.long_run()
        gamma = _by_lag("gamma", self.gamma, len(pi))
        return np.diff([-np.eye(len(pi)) - pi, *gamma, 0 * pi], axis=0)


System = RandomWalk | Var | Vecm
