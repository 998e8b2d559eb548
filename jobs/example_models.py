"""Models from the literature, each written as the equations of one date."""

import numpy as np
from scipy.special import gamma

import volsim
from volsim.distributions import Bernoulli, Normal, Poisson, StudentT, Weibull

POSITIVE, SHARE, STATIONARY = (0, None), (0, 1), (-1, 1)


@volsim.model(bounds={"phi": STATIONARY, "kappa": SHARE, "nu": (2.05, 500)})
def beta_t_egarch(t, omega=0.0, phi=0.95, kappa=0.06, nu=7.0):
    """Harvey and Chakravarty (2008): the log of the scale moves with the score of a t density."""
    level = t.state("level", first=omega)
    y = t.observe(StudentT(nu, scale=np.exp(level)))
    squared = (y * np.exp(-level)) ** 2
    t.next(level=omega + phi * (level - omega) + kappa * ((nu + 1) * squared / (nu + squared) - 1))


@volsim.model(bounds={"omega": POSITIVE, "alpha": SHARE, "beta": SHARE, "shape": (0.05, 50)})
def duration(t, omega=0.1, alpha=0.15, beta=0.75, shape=0.9):
    """Engle and Russell's (1998) autoregressive conditional duration, with Weibull errors."""
    expected = t.state("expected", first=omega / (1 - alpha - beta))
    wait = t.observe(Weibull(shape, scale=expected / gamma(1 + 1 / shape)))
    t.next(expected=omega + alpha * wait + beta * expected)


@volsim.model(bounds={"omega": POSITIVE, "alpha": SHARE, "beta": SHARE})
def poisson_autoregression(t, omega=1.0, alpha=0.3, beta=0.5):
    """Fokianos, Rahbek and Tjøstheim (2009): counts whose mean follows its past and theirs."""
    mean = t.state("mean", first=omega / (1 - alpha - beta))
    t.next(mean=omega + alpha * t.observe(Poisson(mean)) + beta * mean)


@volsim.model(bounds={"alpha": SHARE, "beta": SHARE, "w": (1, 50)})
def garch_midas(t, alpha=0.08, beta=0.85, m=0.0, theta=1.5, w=4.0):
    """Engle, Ghysels and Sohn (2013): GARCH around a level set by a year of a monthly regressor.

    A month has 22 dates, and `macro` is read at the last of them.
    """
    day, g = t.state("day", first=1), t.state("g", first=1)
    months = {f"macro_{k}": t.state(f"macro_{k}", first=0) for k in range(1, 13)}
    weights = [(1 - k / 13) ** (w - 1) for k in range(1, 13)]
    average = sum(a * x for a, x in zip(weights, months.values(), strict=True)) / sum(weights)
    tau = np.exp(m + theta * average)
    y = t.observe(Normal(0, np.sqrt(tau * g)))
    t.next(g=1 - alpha - beta + alpha * y**2 / tau + beta * g, day=np.where(day < 22, day + 1, 1))
    for (name, now), newer in zip(months.items(), [t.x("macro"), *months.values()], strict=False):
        t.next(**{name: np.where(day < 22, now, newer)})


@volsim.model(bounds={"phi": STATIONARY, "sigma": POSITIVE})
def stochastic_volatility(t, mu=-1.0, phi=0.95, sigma=0.25):
    """Taylor (1986): the log variance is an autoregression with shocks of its own."""
    h = t.state("h", first=Normal(mu, sigma / np.sqrt(1 - phi**2)))
    t.observe(Normal(0, np.exp(h / 2)))
    t.next(h=mu + phi * (h - mu) + sigma * t.draw(Normal()))


@volsim.model(bounds={"phi": STATIONARY, "sigma": POSITIVE, "rate": (0, 0.5), "size": POSITIVE})
def volatility_with_jumps(t, mu=-1.0, phi=0.95, sigma=0.25, rate=0.03, size=4.0):
    """Chib, Nardari and Shephard (2002): at rare dates there is a normal jump of sd `size`."""
    h = t.state("h", first=Normal(mu, sigma / np.sqrt(1 - phi**2)))
    t.observe(Normal(0, np.sqrt(np.exp(h) + t.draw(Bernoulli(rate)) * size**2)))
    t.next(h=mu + phi * (h - mu) + sigma * t.draw(Normal()))
