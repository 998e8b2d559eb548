"""Each position's part of a portfolio's risk, by Euler's rule (Tasche 2008).

With Lᵢ for its part of the loss L, that is E[Lᵢ | L = VaR] of the value at risk, and
E[Lᵢ | L ≥ VaR] of the expected shortfall. Both are exact for a linear portfolio of elliptical
series. Otherwise Lᵢ is regressed on L, over the outcomes near the value at risk or over those
beyond it. The Lᵢ add up to L, so the lines' values at the portfolio's own risk add up to that.
"""

import numpy as np

from volsim.core.joint.forecasting import JointForecastSimulation
from volsim.numerics import Floats
from volsim.numerics.dense import total

_NEAR = 0.25, 2.5  # the ranks near the value at risk, as multiples of its own
_FEWEST_NEAR = 10


def _on_the_line(parts: Floats, risk: float, error: float) -> tuple[Floats, Floats]:
    """From (series, outcomes): the values at L = risk, and their errors, given that of the risk."""
    count, means = parts.shape[1], total(parts) / parts.shape[1]
    centred = parts - means[:, None]
    loss, gap = total(centred.T), risk - total(means)
    spread = total(loss * loss)
    slopes = total(centred * loss) / spread if spread > 0 else means / total(means)
    leverage = 1 / count + (gap * gap / spread if spread > 0 else 0.0)
    noise = total(np.square(centred - slopes[:, None] * loss)) / max(count - 2, 1)
    return means + slopes * gap, np.sqrt(noise * leverage + np.square(slopes * error))


def contributions(simulation: JointForecastSimulation, i: int) -> Floats:
    """To one portfolio's risk over all the steps, as (RISKS, its value and mcse, p, series)."""
    portfolio, known = simulation.portfolios[i], simulation.known
    (steps, probabilities, *_), whole = simulation.request, simulation.of_portfolio(i)
    risks = whole.risks(probabilities)
    found = np.zeros((*risks.shape, len(portfolio.weights)))
    is_exact = steps == 1 and simulation.is_exact(portfolio)
    if known and is_exact and not known.outcomes:
        w = portfolio.linear(np.eye(len(portfolio.weights)))
        means, shares = w * (known.mean + simulation.shifts), w * total(known.covariance * w)
        found[:, 0] = (risks[:, 0, :, None] + total(means)) * shares / total(shares) - means
        return found
    if known and is_exact and known.outcomes:
        losses = -portfolio.parts((known.outcomes.values + simulation.shifts)[:, None])
    else:
        losses = -portfolio.parts(simulation.paths_of_all)
    losses = losses[np.argsort(-total(losses), kind="stable")].T
    for at, p in enumerate(probabilities):
        rank = p * (losses.shape[1] - 1)
        near = slice(int(_NEAR[0] * rank), max(int(_NEAR[1] * rank), _FEWEST_NEAR))
        for kind, outcomes in enumerate((near, slice(int(rank) + 1))):
            found[kind, :, at] = _on_the_line(losses[:, outcomes], *risks[kind, :, at])
    found[:, 1] *= not is_exact
    return found
