"""The code of the job pre-test."""

import numpy as np

import volsim


def names(horizon):
    return [f"forecast_return_{step + 1}" for step in range(horizon)]


@volsim.estimator(parameters=names, batch=True)
def pre_test(data, horizon=5, level=0.05):
    """An AR(1) forecasts where the Dickey-Fuller test rejects, and elsewhere a random walk."""
    rejects = volsim.batch.fit(data.y, "adf", lags=0)["t"].p_value <= level
    forecasts = np.repeat(data.y[:, -1:], horizon, axis=1)
    if rejects.any():
        fitted = volsim.batch.fit(data.y[rejects], "arima.mle", ar_lags=1)
        forecasts[rejects] = fitted.forecast(horizon)["return"].estimate
    return forecasts
