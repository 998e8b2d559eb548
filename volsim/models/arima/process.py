"""The process arima, with its theoretical moments and autocorrelations."""

import numpy as np
from pydantic import Field

from volsim.core.autoregressive import Autoregressive, Variance
from volsim.core.base import Property
from volsim.core.batch import Batch
from volsim.core.observation_driven.process import OneOrMore, named
from volsim.core.settings import Real, SettingError, listed
from volsim.inference import levinson
from volsim.models.arima import polynomials
from volsim.models.arima.polynomials import PARTS, Differences, Period, check_period
from volsim.numerics import Floats
from volsim.numerics.recursions.terms import add_up
from volsim.numerics.streams import Streams

_MOST_LAGS = 800  # in either polynomial, once it is multiplied out


class Arima(Autoregressive):
    """Seasonal ARIMA. After d and seasonal_d differences, y = const + ar₁y₋₁ + … + ε + ma₁ε₋₁ + …,
    with each side multiplied by its seasonal polynomial. Differences are summed from zero."""

    name = "arima"

    ar: OneOrMore = Field(default=[])
    """The AR coefficients: a number, or a list by lag. Unit and explosive roots are allowed."""
    ma: OneOrMore = Field(default=[])
    """The MA coefficients: a number, or a list by lag. They need not be invertible."""
    d: Differences = 0
    """The number of differences."""
    const: Real = 0.0
    """The constant in the equation of the differences."""
    sigma2: Variance = 1.0
    """The variance of ε."""
    period: Period | None = None
    """Observations in a year, or in another cycle."""
    seasonal_ar: OneOrMore = Field(default=[])
    """The seasonal AR coefficients, whose lags are multiples of the period."""
    seasonal_ma: OneOrMore = Field(default=[])
    """The seasonal MA coefficients, whose lags are multiples of the period."""
    seasonal_d: Differences = 0
    """The number of seasonal differences, each over one period."""

    def values(self) -> dict[str, float]:
        return {name: x for part in PARTS for name, x in named(part, getattr(self, part)).items()}

    @property
    def gaps(self) -> list[int]:
        return polynomials.gaps(self.d, self.seasonal_d, self.period)

    def coefficients(self) -> Floats:
        seasonal = listed(self.seasonal_ar), listed(self.seasonal_ma)
        check_period(self.period, any(seasonal) or self.seasonal_d > 0)
        if (span := max(map(len, seasonal)) * (self.period or 0)) > _MOST_LAGS:
            raise SettingError("period", f"× seasonal terms is {span:,}. The limit is {_MOST_LAGS}")
        return np.reshape(polynomials.autoregression(self.values(), self.period), (-1, 1, 1))

    @property
    def mean(self) -> float:
        """The mean of the differenced series, provided that it is stationary."""
        return float(self.const / (1 - add_up(self.coefficients().flat)))

    def truth(self) -> dict[str, float]:
        """The true values as an autoregression in levels, or none if there is a moving average."""
        if any(polynomials.moving_average(self.values(), self.period)):
            return {}
        ar = polynomials.integrated(self.coefficients().ravel().tolist(), self.gaps)
        return {"const": self.const, "sigma2": self.sigma2, "ar_1": 0.0, **named("ar", ar)}

    def correlations(self, lags: int) -> dict[str, list[float]]:
        """The autocovariances, ACF and PACF of y from lag 0, or nothing if y is not stationary."""
        if self.gaps or not self.is_stationary:
            return {}
        gammas = polynomials.autocovariances(self.values(), self.period, lags)
        return {
            "autocovariance": [self.sigma2 * gamma for gamma in gammas],
            "autocorrelation": [gamma / gammas[0] for gamma in gammas],
            "partial_autocorrelation": [1.0, *levinson.from_autocovariances(gammas)[0]],
        }

    def properties(self, lags: int) -> list[Property]:
        if not (found := self.correlations(lags)):
            why = "does not exist: the model has a unit or an explosive root"
            return [Property(name, None, np.nan, why) for name in ("mean", "variance")]
        moments = {"mean": self.mean, "variance": found["autocovariance"][0]}
        return [Property(name, None, value) for name, value in moments.items()] + [
            Property(name, lag, found[name][lag]) for name in found for lag in range(1, lags + 1)
        ]

    @property
    def error_lags(self) -> int:
        return len(polynomials.moving_average(self.values(), self.period))

    def loadings(self) -> Floats:
        return np.sqrt([[self.sigma2]])

    def simulate(self, streams: Streams) -> Batch:
        ma = polynomials.moving_average(self.values(), self.period)
        e, q = np.sqrt(self.sigma2) * self.innovations(streams, 1), len(ma)
        u = add_up(x * e[:, q - lag : e.shape[1] - lag] for lag, x in enumerate([1.0, *ma]) if x)
        w = self.mean + self.respond(u) if self.is_stationary else self.respond(self.const + u)
        for gap in self.gaps:
            for season in range(gap):
                w[:, season::gap] = w[:, season::gap].cumsum(axis=1)
        return self.as_batch(w)
