"""What `Fit.simulate` returns."""

from typing import TYPE_CHECKING

from volsim.fitting.scenarios import SimulatedPaths

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Scenarios(SimulatedPaths):
    """Simulated paths, as arrays of (paths, horizon). Several series add a last axis.

    returns: the series as it was modelled.
    volatility: its conditional standard deviation.
    levels: the series with its transform undone, such as prices.
    series: the names of the series, in the order of that axis.
    portfolio: the portfolio's simple return, or with positions its gain, as (paths, horizon).
    dates: the date of each step, or None if the data had no dates.
    explosive: for each path, whether it went beyond 100 times the largest value in the data.
    notes: any warnings, in plain words.

    >>> fit.simulate(paths=100, horizon=5).levels.shape
    (100, 5)
    """

    def plot(self, kind: str = "levels") -> "Figure":
        """Draw the quantiles of the paths at each step, after the last observations.

        kind: "levels", "returns", "volatility", or in a fit with weights "portfolio".

        Returns a matplotlib Figure, which a notebook shows inline.

        >>> fit.simulate(horizon=250).plot().axes[0].get_ylabel()
        'level'
        """
        from volsim.report.figures.plots import as_figure
        from volsim.report.figures.scenarios import scenarios_plot

        return as_figure(scenarios_plot(self, kind))
