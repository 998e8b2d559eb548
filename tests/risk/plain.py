import numpy as np
from arch.univariate import SkewStudent
from scipy import stats

LOGS = {"transform": "log_returns"}
CANDIDATES = {"variance": ["garch", "gjr"], "dist": ["normal", "t", "skew_t"]}
RISKS = ["value_at_risk", "expected_shortfall"]
ERRORS = [f"{name}_mcse" for name in RISKS]
POSITIONS = {"SPX": 4e6, "NDX": -2e6, "WTI": 1e6}


def log_returns(prices):
    return 100 * np.log(prices).diff().dropna()


def risks(outcomes, p):
    """The value at risk and the expected shortfall of equally likely outcomes."""
    outcomes = np.asarray(outcomes)
    point = np.quantile(outcomes, p)
    return np.array([-point, -outcomes[outcomes <= point].mean()])


def next_step(fit, quantity):
    return fit.forecast(1).query("quantity == @quantity").estimate.to_numpy()


class Errors:
    """A margin's distribution, from SciPy or arch."""

    def __init__(self, params):
        self._nu, self._skew = params.get("nu", np.nan), params.get("skew", np.nan)
        self._shapes = [self._nu, 0.0 if np.isnan(self._skew) else self._skew]

    def cdf(self, z):
        return stats.norm.cdf(z) if np.isnan(self._nu) else SkewStudent().cdf(z, self._shapes)

    def ppf(self, u):
        return stats.norm.ppf(u) if np.isnan(self._nu) else SkewStudent().ppf(u, self._shapes)


def copula(u, a, b, nu):
    """The log likelihood of a DCC copula at each date, and the next correlation matrix."""
    law = stats.norm() if nu is None else stats.t(nu, scale=np.sqrt((nu - 2) / nu))
    x = law.ppf(u)
    q = s = x.T @ x / len(x)
    matrices = []
    for row in [*x, x[-1]]:
        matrices.append(q / np.sqrt(np.outer(q.diagonal(), q.diagonal())))
        q = s + a * (np.outer(row, row) - s) + b * (q - s)
    r, k = np.array(matrices[:-1]), x.shape[1]
    m = np.einsum("ti,ti->t", x, np.linalg.solve(r, x[..., None])[..., 0])
    if nu is None:
        joint = -m / 2 - k / 2 * np.log(2 * np.pi)
    else:
        peak = stats.multivariate_t(shape=np.eye(k) * (nu - 2) / nu, df=nu).logpdf(np.zeros(k))
        joint = peak - (nu + k) / 2 * np.log1p(m / (nu - 2))
    return joint - np.linalg.slogdet(r)[1] / 2 - law.logpdf(x).sum(axis=1), matrices[-1]
