"""The base of the regression processes y = Xβ + u. Each family supplies the errors u."""

import functools
import hashlib
import os
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import Field, PlainValidator, ValidationInfo, field_serializer

from volsim.core.base import Process
from volsim.core.batch import Batch, Layout
from volsim.core.distributions.base import NORMAL
from volsim.core.settings import NumberFile, Real, SettingError, Whole, checks_settings
from volsim.errors import brief, suggest
from volsim.numerics import Floats
from volsim.numerics.streams import Streams

# Judge, Hill, Griffiths and Lee (1980), The Theory and Practice of Econometrics, p. 156.
# fmt: off
_JUDGE = NumberFile("judge", np.transpose([
    [14.53, 15.30, 15.92, 17.41, 18.37, 18.83, 18.84, 19.71, 20.01, 20.26,
     20.77, 21.17, 21.34, 22.91, 22.96, 23.69, 24.82, 25.54, 25.63, 28.73],
    [16.74, 16.81, 19.50, 22.12, 22.34, 17.47, 20.24, 20.37, 12.71, 22.98,
     19.33, 17.04, 16.74, 19.81, 31.92, 26.31, 25.93, 21.96, 24.05, 25.66],
]))
# fmt: on

_BUILT_IN = ("judge", "random")
_SINGULAR = 1e-11  # a column is collinear if less of its norm is orthogonal to earlier ones
MAX_N = 1_000_000
MAX_REGRESSORS = 500
MAX_VALUES = 5_000_000  # n × regressors

Observations = Annotated[Whole, Field(ge=2, le=MAX_N)]
Coefficients = Annotated[list[Real], Field(min_length=1, max_length=MAX_REGRESSORS)]


def _parse(written: Any, info: ValidationInfo) -> str | NumberFile:
    if not isinstance(written, str):
        raise ValueError(f'must be "judge", "random" or the path of a file, not {brief(written)}')
    if written in _BUILT_IN:
        return written
    assert info.context is not None
    try:
        return info.context(written)
    except ValueError as error:
        hint = "" if os.path.splitext(written)[1] else f". {suggest(written, _BUILT_IN)}"
        raise ValueError(f"cannot be used: {error}{hint}") from None


Design = Annotated[str | NumberFile, PlainValidator(_parse)]


def fixed_design(design: str | NumberFile, n: int, regressors: int) -> Floats | None:
    """The (n, regressors) matrix that every replicate shares, or None if each draws its own."""
    if design == "random":
        return None
    table = design if isinstance(design, NumberFile) else _JUDGE
    if n > len(table.values):
        raise SettingError(
            "n",
            f'is {n}, but the design "{table.name}" has {len(table.values)} rows. '
            'Use design = "random" or a longer file',
        )
    has_constant = (table.values[:, 0] == 1).all()
    x = table.values[:n] if has_constant else np.column_stack([np.ones(n), table.values[:n]])
    if x.shape[1] != regressors:
        raise SettingError(
            "beta",
            f'has {regressors} values, but the design "{table.name}" has {x.shape[1]} regressors, '
            'counting the constant. design = "random" takes any number',
        )
    return x


def _check_rank(x: Floats) -> None:
    largest = np.abs(x).max(axis=0)
    scaled = x / np.where(largest > 0, largest, 1)
    left = np.abs(np.diag(np.linalg.qr(scaled, mode="r")))
    if (dependent := left <= _SINGULAR * np.linalg.norm(scaled, axis=0)).any():
        raise SettingError(
            "design",
            f"is singular: in its first {len(x)} rows, regressor {dependent.argmax() + 1} is a "
            "combination of those before it (regressor 1 is the constant)",
        )


@functools.lru_cache(maxsize=256)
def checksum(design: str | NumberFile, n: int, regressors: int) -> str | None:
    """A hash of the numbers that a fixed design uses. Refuses one that is too short or singular."""
    x = fixed_design(design, n, regressors)
    if x is None:
        return None
    _check_rank(x)
    return hashlib.sha256((x + 0.0).astype("<f8").tobytes()).hexdigest()[:32]


def numbered(name: str, count: int) -> list[str]:
    return [f"{name}_{i + 1}" for i in range(count)]


def slope_names(layout: Layout) -> list[str]:
    """The names of the slopes, from beta_2 on: regressor 1 is the constant."""
    return numbered("beta", layout.regressors)[1:]


def combine(columns: Floats, coefficients: Sequence[float]) -> Floats:
    """columns @ coefficients, summed in a fixed order, since BLAS's order varies by processor."""
    total = np.zeros(columns.shape[:-1])
    for j, coefficient in enumerate(coefficients):
        total += coefficient * columns[..., j]
    return total


def normals(streams: Streams, count: int) -> Floats:
    return NORMAL.draw({}, streams, count)


class Regression(Process):
    n: Observations = 20
    """Observations in a dataset."""
    beta: Coefficients = Field(default=[10.0, 1.0, 1.0])
    """Coefficients of the constant and of each column of the design."""
    design: Design = "judge"
    """The regressors: "judge" (two columns, 20 rows), "random" (standard normal, drawn anew for
    each replicate) or the path of a CSV file. The first n rows are used."""

    @abstractmethod
    def errors(self, x: Floats, streams: Streams) -> Floats:
        """Draw the errors u, with a row for each stream."""

    @abstractmethod
    def volatility(self, x: Floats, streams: Streams) -> Floats | float:
        """The conditional sd of those errors."""

    @checks_settings
    def _check_design(self) -> None:
        k = len(self.beta)
        if self.n <= k:
            raise SettingError("n", f"is {self.n}, but must be larger than the {k} regressors")
        if self.n * k > MAX_VALUES:
            raise SettingError("n", f"× regressors is {self.n * k:,}. The limit is {MAX_VALUES:,}")
        checksum(self.design, self.n, k)

    @field_serializer("design")
    def _design_by_content(self, design: str | NumberFile) -> str:
        if isinstance(design, str):
            return design
        return f"a file with checksum {checksum(design, self.n, len(self.beta))}"

    def layout(self) -> Layout:
        return Layout(self.n, len(self.beta))

    def seconds(self, layout: Layout) -> float:
        return 4e-9 * layout.values

    def truth(self) -> dict[str, float]:
        betas = dict(zip(numbered("beta", len(self.beta)), self.beta, strict=True))
        return {"const": self.beta[0], **betas}

    def simulate(self, streams: Streams) -> Batch:
        shape = (len(streams.replicates), self.n, len(self.beta))
        x = fixed_design(self.design, self.n, len(self.beta))
        if x is None:
            x = np.ones(shape)
            for j in range(1, len(self.beta)):
                x[:, :, j] = normals(streams.child("regressor", j), self.n)
        y = combine(x, self.beta) + self.errors(x, streams)
        return Batch(self.layout(), y, np.broadcast_to(x, shape))

    def with_latent(self, streams: Streams) -> Batch:
        batch = self.simulate(streams)
        volatility = np.broadcast_to(self.volatility(batch.x, streams), batch.y.shape)
        return replace(batch, latent={"volatility": volatility})
