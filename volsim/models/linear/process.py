"""The process that a calibration of linear.bayes draws its datasets from."""

import math
from typing import ClassVar

from volsim.core.regression.process import Regression, normals
from volsim.numerics import Floats
from volsim.numerics.streams import Streams


class NormalRegression(Regression):
    """y = xβ + u, with independent errors u ~ N(0, σ²)."""

    name: ClassVar[str] = "normal_regression"

    sigma2: float

    def errors(self, x: Floats, streams: Streams) -> Floats:
        return math.sqrt(self.sigma2) * normals(streams, self.n)
