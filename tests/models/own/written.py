"""Models for the tests, beside the bundled examples."""

import runpy
from types import SimpleNamespace

import numpy as np

import volsim
from volsim.distributions import Bernoulli, Normal, Poisson, StudentT
from volsim.spec.source import bundled_code

examples = SimpleNamespace(**runpy.run_path(str(bundled_code()["example_models.py"])))
POSITIVE, SHARE, STATIONARY = (0, None), (0, 1), (-1, 1)
LINEAR = {"phi": STATIONARY, "sigma": POSITIVE, "noise": POSITIVE}
PRIORS = {"phi": {"beta": [12, 2]}, "sigma": {"gamma": [8, 16]}, "noise": {"gamma": [20, 20]}}


@volsim.model(bounds={"omega": POSITIVE, "alpha_1": SHARE, "beta_1": SHARE, "nu": (2.05, 500)})
def garch_t(t, const=0.0, omega=0.05, alpha_1=0.08, beta_1=0.87, nu=8.0):
    h = t.state("h", first=omega / (1 - alpha_1 - beta_1))
    y = t.observe(StudentT(nu, const, np.sqrt(h * (nu - 2) / nu)))
    t.next(h=omega + alpha_1 * (y - const) ** 2 + beta_1 * h)


@volsim.model(bounds=LINEAR)
def linear(t, phi=0.8, sigma=0.5, noise=1.0):
    a = t.state("a", first=Normal(0, sigma / np.sqrt(1 - phi**2)))
    t.observe(Normal(a, noise))
    t.next(a=phi * a + sigma * t.draw(Normal()))


@volsim.model(bounds=LINEAR)
def kalman(t, phi=0.8, sigma=0.5, noise=1.0):
    """The same model through its Kalman filter, so with an exact likelihood."""
    a, p = t.state("a", first=0), t.state("p", first=sigma**2 / (1 - phi**2))
    y = t.observe(Normal(a, np.sqrt(f := p + noise**2)))
    t.next(a=phi * (a + p / f * (y - a)), p=phi**2 * p * noise**2 / f + sigma**2)


@volsim.model(bounds={"sd": POSITIVE})
def autoregression(t, phi=0.7, slope=1.0, sd=1.0):
    last = t.state("last", first=0)
    t.next(last=t.observe(Normal(phi * last + slope * t.x("rate"), sd)))


@volsim.model(bounds={"sd": POSITIVE})
def pair(t, phi=0.5, loading=0.8, sd=0.6):
    last = t.state("last", first=0)
    y = t.observe(Normal(phi * last, 1))
    t.observe(Normal(loading * y, sd))
    t.next(last=y)


@volsim.model(bounds={"stay": SHARE, "low": POSITIVE, "high": POSITIVE})
def switching_counts(t, stay=0.9, low=1.0, high=6.0):
    regime = t.state("regime", first=Bernoulli(0.5))
    t.observe(Poisson(np.where(regime, high, low)))
    t.next(regime=np.where(t.draw(Bernoulli(stay)), regime, 1 - regime))


@volsim.model(
    bounds={
        "phi": STATIONARY,
        "sigma_u": POSITIVE,
        "omega": POSITIVE,
        "alpha": SHARE,
        "beta": SHARE,
    }
)
def tv_gqarch_m(t, delta=0.1, phi=0.7, sigma_u=0.2, omega=0.08, alpha=0.1, gamma=0.4, beta=0.8):
    price = t.state("price", first=Normal(delta, sigma_u / np.sqrt(1 - phi**2)))
    h = t.state("h", first=(omega + alpha * gamma**2) / (1 - alpha - beta))
    error = t.observe(Normal(price * h, np.sqrt(h))) - price * h
    t.next(h=omega + alpha * (error - gamma) ** 2 + beta * h)
    t.next(price=delta + phi * (price - delta) + sigma_u * t.draw(Normal()))
