"""Figures of what a fit says about each date, and about dates to come."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from pandas import DataFrame

from volsim.core.distributions.base import Distribution, Shapes
from volsim.core.fit_result import Shares
from volsim.errors import InputError, brief, suggest
from volsim.fitting.scenarios import SimulatedPaths
from volsim.inference.backtests import BASEL_DAYS, BASEL_PROBABILITY, ZONES, basel_zones
from volsim.numerics import Floats
from volsim.report.figures import plots
from volsim.report.figures.distributions import autocorrelations
from volsim.report.figures.plots import BAND, COLOURS, GREY, REFERENCE, Entries, Plot, short

RETURNS = "The observed returns, between their mean plus and minus two conditional sds."

_MOST_POINTS = 20_000
_MOST_PANELS, _MOST_LABELLED, _MOST_NUMBERED = 12, 30, 10
_FANS = ("volatility", "return", "cumulative_return", "level", "price_of_risk")
_BANDS = {"98% of paths": (0.01, 0.99), "90%": (0.05, 0.95), "50%": (0.25, 0.75)}
_ZONE_COLOURS = ("#2e9e4f", "#f0c419", "#c8102e")
_MOST_STEPS, _EXAMPLES = 500, 3


def _words(quantity: str) -> str:
    return quantity.replace("_", " ")


def _dated(axes: Any, rows: DataFrame, index: Any = None) -> tuple[Any, DataFrame]:
    """The x values (dates, or else t) and their rows, thinned if there are too many to draw."""
    step = -(-len(rows) // _MOST_POINTS)
    if rows["date"].isna().any():
        axes.set_xlabel("t")
        return (rows["t"] if index is None else index).to_numpy()[::step], rows[::step]
    return rows["date"].dt.tz_localize(None).to_numpy()[::step], rows[::step]


def _centre(rows: DataFrame) -> Any:
    return rows["estimate"].fillna(rows["median"]).to_numpy(float)


def draw_path(axes: Any, rows: DataFrame) -> Entries:
    x, own = _dated(axes, rows)
    axes.fill_between(x, own["lower"], own["upper"], color=COLOURS[0], **BAND)
    axes.plot(x, _centre(own), color=COLOURS[0], linewidth=0.8)
    axes.margins(x=0)
    return {}


def draw_returns(axes: Any, rows: DataFrame) -> Entries:
    """The column `observed`, between bands of two conditional sds if the rows have those."""
    x, own = _dated(axes, rows)
    has_sd = "estimate" in own
    colour = GREY if has_sd else COLOURS[0]
    entries = {"observed": axes.plot(x, own["observed"], color=colour, linewidth=0.6)[0]}
    for sign in (2, -2) * has_sd:
        band = rows["observed"].mean() + sign * _centre(own)
        entries["± 2 conditional sd"] = axes.plot(x, band, color=COLOURS[0], linewidth=0.9)[0]
    axes.margins(x=0)
    return entries


def returns_plot(name: str, rows: DataFrame) -> Plot:
    def panel(axes: Any) -> Entries:
        axes.set_ylabel("return" if "estimate" in rows else "series")
        return draw_returns(axes, rows)

    caption = RETURNS if "estimate" in rows else "The series as it was modelled."
    return plots.of_a_panel(f"returns {name}", caption, "returns", panel)


def path_plot(name: str, quantity: str, rows: DataFrame) -> Plot:
    def panel(axes: Any) -> Entries:
        axes.set_ylabel(_words(quantity))
        return draw_path(axes, rows)

    what = "conditional standard deviation" if quantity == "volatility" else _words(quantity)
    band = ", with its 95% band" if rows["lower"].notna().any() else ""
    caption = f"The {what} at each date{band}."
    return plots.of_a_panel(f"{quantity} {name}", caption, quantity, panel)


def shares_plot(name: str, table: str, shares: Shares, rows: DataFrame) -> Plot:
    def panel(axes: Any) -> Entries:
        below, entries = 0, {}
        for i, (whose, own) in enumerate(rows.groupby(shares.of)):
            x, own = _dated(axes, own)
            above, colour = below + own[shares.column].to_numpy(), COLOURS[i % len(COLOURS)]
            band = axes.fill_between(x, below, above, color=colour, alpha=0.75, linewidth=0)
            entries[f"{shares.of} {whose}"] = band
            below = above
        axes.set(ylabel="probability", ylim=(0, 1))
        axes.margins(x=0)
        return entries

    return plots.of_a_panel(f"{table} {name}", shares.caption, table, panel)


def _draw_fan(axes: Any, rows: DataFrame) -> None:
    steps, lower, upper = (rows[name].to_numpy(float) for name in ("step", "lower", "upper"))
    if len(steps) == 1:
        axes.vlines(steps, lower, upper, COLOURS[1], linewidth=8, alpha=0.25)
        axes.set_xticks(steps)
    else:
        axes.fill_between(steps, lower, upper, color=COLOURS[1], **BAND)
        axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    axes.plot(steps, _centre(rows), color=COLOURS[1], marker="o" if len(steps) <= 20 else "")
    axes.set_xlabel("steps ahead")


def fans_plot(name: str, forecasts: DataFrame, volatility: DataFrame, of: str = "") -> Plot:
    by_quantity = dict(list(forecasts.groupby("quantity")))
    shown = [each for each in _FANS if each in by_quantity]

    def draw(figure: Figure) -> None:
        entries = {}
        every_axes = plots.panels(figure, list(map(_words, shown)), height=2.4)
        for axes, each in zip(every_axes, shown, strict=True):
            _draw_fan(axes, by_quantity[each])
            is_volatility = each == "volatility"
            if is_volatility and len(past := volatility.tail(max(2 * len(by_quantity[each]), 20))):
                before = np.arange(1 - len(past), 1)
                axes.fill_between(before, past["lower"], past["upper"], color=COLOURS[0], **BAND)
                entries["fitted"] = axes.plot(before, _centre(past), color=COLOURS[0])[0]
                axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
            is_return = "return" in each
            limits = by_quantity.get(each.replace("return", "value_at_risk")) if is_return else None
            for i, (p, own) in enumerate(() if limits is None else limits.groupby("probability")):
                style = {"color": COLOURS[(i + 2) % len(COLOURS)], "linestyle": "--", "marker": "_"}
                lines = axes.plot(own["step"], -_centre(own), **style)
                entries[f"value at risk, {100 * p:g}%"] = lines[0]
        plots.legend(figure, entries)

    caption = f"Forecasts{of} from the last date, with 95% bands."
    return Plot(f"forecasts{of} {name}", caption, draw, "forecasts")


def _draw_simulated(axes: Any, x: Any, paths: Floats) -> Entries:
    """A path that became undefined counts as the lowest, as it does in the table of `simulate`."""
    at = plots.some(range(len(x)), _MOST_STEPS)
    x, values = x[at], np.where(np.isnan(paths[:, at]), -np.inf, paths[:, at])
    levels = [*(p for band in _BANDS.values() for p in band), 0.5]
    *ends, median = plots.drawable(np.quantile(values, levels, axis=0, method="nearest"))
    entries, width = {}, 0 if len(x) > 1 else 8
    for i, name in enumerate(_BANDS):
        shade = {"color": COLOURS[1], "alpha": 0.15 + 0.08 * i, "linewidth": width}
        entries[name] = axes.fill_between(x, *ends[2 * i : 2 * i + 2], **shade)
    entries["median"] = axes.plot(x, median, color=COLOURS[1], marker="o" if len(x) == 1 else "")[0]
    for path in plots.drawable(values[:_EXAMPLES]):
        entries["some paths"] = axes.plot(x, path, color=COLOURS[7], linewidth=0.5)[0]
    return entries


def scenarios_plot(found: SimulatedPaths, quantity: str) -> Plot:
    """A fan of simulated paths, after the last of what was observed."""
    known = ["levels", "returns", "volatility", *["portfolio"] * (found.portfolio is not None)]
    if quantity not in known:
        raise InputError(f"there is no figure {brief(quantity)}. {suggest(str(quantity), known)}")
    values = np.atleast_3d(getattr(found, quantity))
    steps, past = values.shape[1], found._observed(quantity, max(2 * values.shape[1], 50))
    titles = [""] if quantity == "portfolio" else found.series[: plots.MOST_PANELS]

    def draw(figure: Figure) -> None:
        grid = (
            plots.panels(figure, titles, height=2.4) if titles[1:] else [plots.strip(figure, 3.2)]
        )
        entries: Entries = {}
        x = np.arange(1, steps + 1) if found.dates is None else found.dates.tz_localize(None)
        for i, axes in enumerate(grid):
            if past:
                observed = axes.plot(past[0], past[1][:, i], color=COLOURS[0], linewidth=0.8)
                entries["observed"] = observed[0]
            entries |= _draw_simulated(axes, np.asarray(x), values[..., i])
            label = quantity.removesuffix("s")
            axes.set(xlabel="steps ahead" if found.dates is None else "", ylabel=label)
            axes.margins(x=0.005)
        plots.legend(figure, entries)

    return Plot(f"scenarios {quantity}", f"Simulated {quantity}, with their quantiles.", draw)


class Errors(NamedTuple):
    """The fitted distribution that residuals are plotted against."""

    dist: Distribution
    shapes: Shapes
    are_hidden: bool  # whether a hidden volatility or regime makes the residuals differ


def residuals_plot(name: str, rows: DataFrame, errors: Errors, of: str = "") -> list[Plot]:
    z = rows["value"].to_numpy(float)
    z = z[abs(z) < 1e75]

    def draw(figure: Figure) -> None:
        shapes = ", ".join(f"{key} = {x:.3g}" for key, x in errors.shapes.items())
        against = f"against the {errors.dist.title}{f' ({shapes})' if shapes else ''}"
        titles = [against, "autocorrelation", "autocorrelation of the squares"]
        quantiles, *memories = plots.panels(figure, titles, height=2.2)
        expected, _ = errors.dist.tail(errors.shapes, (np.arange(len(z)) + 0.5) / len(z))
        quantiles.plot(expected, np.sort(z), ".", color=COLOURS[0], rasterized=True)
        quantiles.axline((0, 0), slope=1, **REFERENCE)
        quantiles.set(xlabel=f"{errors.dist.title} quantile", ylabel="residual")
        for axes, values in zip(memories, (z, z * z), strict=True):
            found = autocorrelations(values[None], min(30, len(z) // 3))[1:]
            limit = 1.96 / len(z) ** 0.5
            axes.axhspan(-limit, limit, color="#dddddd", linewidth=0)
            axes.vlines(np.arange(len(found)) + 1, 0, found, COLOURS[0], linewidth=2)
            axes.set_xlabel("lag")

    caption = f"The standardised residuals{of}. "
    caption += "For independent ones, 95% of the bars end in the grey band."
    if errors.are_hidden:
        caption += (
            " They include the uncertainty about the hidden volatility, so their tails are heavier "
            "than the errors' even if the model is right."
        )
    return [Plot(f"residuals{of} {name}", caption, draw, "residuals")] if len(z) > 5 else []


def _keep_in_view(axes: Any, realised: Any) -> None:
    """Let a forecast that has exploded run off the axes, so that it does not flatten the rest."""
    if (reach := 2 * float(realised.abs().max())) > 0:
        axes.dataLim.intervaly = np.clip(axes.dataLim.intervaly, -reach, reach)
        axes.autoscale_view(scalex=False)


def _draw_zones(axes: Any, x: Any, rows: DataFrame) -> Entries:
    """A strip along the bottom, with Basel's zone for the 250 days up to each date."""
    (seen,) = np.nonzero(rows[["realised", "estimate"]].notna().all(axis=1).to_numpy())
    if len(seen) < BASEL_DAYS or len(x) < len(rows):
        return {}
    zones = basel_zones((rows["realised"] > rows["estimate"]).to_numpy()[seen])
    dates, place = x[seen[BASEL_DAYS - 1 :]], {"transform": axes.get_xaxis_transform()}
    strips = {}
    for zone in np.unique(zones).tolist():
        look = {"color": _ZONE_COLOURS[zone], "linewidth": 0, "step": "pre", **place}
        is_in = (zones == zone) | np.append(zones[1:] == zone, False)
        strips[f"Basel: {ZONES[zone]}"] = axes.fill_between(dates, 0, 0.025, where=is_in, **look)
    return strips


def rolling_plots(name: str, forecasts: DataFrame) -> Iterator[Plot]:
    """Plots of a rolling fit's one-step forecasts of volatility and value at risk."""
    by_quantity = dict(list(forecasts[forecasts["step"] == 1].groupby("quantity")))

    def realised(axes: Any, quantity: str) -> Entries:
        rows = by_quantity[quantity]
        x, own = _dated(axes, rows, rows["origin"] + 1)
        dots = axes.plot(x, own["realised"], ".", color=GREY, markersize=2.5)[0]
        (line,) = axes.plot(x, _centre(own), color=COLOURS[0], linewidth=0.9)
        entries = {"realised": dots, "forecast": line}
        axes.set_ylabel(quantity)
        axes.margins(x=0.005)
        _keep_in_view(axes, own["realised"])
        return entries

    def risk(axes: Any) -> Entries:
        entries = realised(axes, "return")
        limits = by_quantity.get("value_at_risk")
        for i, (p, rows) in enumerate(() if limits is None else limits.groupby("probability")):
            (x, own) = _dated(axes, rows, rows["origin"] + 1)
            colour = COLOURS[(i + 1) % len(COLOURS)]
            hits = (own["realised"] > own["estimate"]).to_numpy()
            lines = axes.plot(x, -_centre(own), color=colour, linewidth=0.7)
            entries[f"value at risk, {100 * p:g}%"] = lines[0]
            losses = -own["realised"][hits]
            axes.plot(x[hits], losses, "x", color=colour, markersize=4, zorder=9 - p)
            _keep_in_view(axes, own["realised"])
            entries |= _draw_zones(axes, x, rows) if p == BASEL_PROBABILITY else {}
        return entries

    caption = "Forecasts one step ahead. A cross is a loss beyond the value at risk."
    caption += " Any strip at the bottom is Basel's zone for the 250 days up to each date."
    yield plots.of_a_panel(f"rolling risk {name}", caption, "risk", risk)
    caption = "Volatility as forecast one step ahead, and the absolute error that followed."
    volatility = functools.partial(realised, quantity="volatility")
    yield plots.of_a_panel(f"rolling volatility {name}", caption, "volatility", volatility)


def _panels(
    name: str,
    caption: str,
    each: dict[str, DataFrame],
    what: str,
    panel: Callable[[Any, DataFrame], Entries] = draw_path,
    **shared: Any,
) -> Plot:
    titles = list(each)[:_MOST_PANELS]

    def draw(figure: Figure) -> None:
        grid = (
            plots.panels(figure, titles, 2, 1.9, **shared) if titles[1:] else [plots.strip(figure)]
        )
        for axes, title in zip(grid, titles, strict=True):
            panel(axes, each[title])
            axes.set_title(short(title))

    is_cut = len(titles) < len(each)
    rest = f" The first {len(titles)} of {len(each):,} {what} are drawn." if is_cut else ""
    return Plot(name, caption + rest, draw, name.split()[0])


def volatilities_plots(name: str, rows: DataFrame) -> Iterator[Plot]:
    each = {str(key): own for key, own in rows.groupby("series", sort=False)}
    if "observed" in rows:
        yield _panels(f"returns {name}", RETURNS, each, "series", draw_returns)
    band = ", with its 95% band" if rows["lower"].notna().any() else ""
    caption = f"The conditional standard deviation of each series{band}."
    yield _panels(f"volatility {name}", caption, each, "series")


def _matrix(name: str, last: DataFrame, when: str) -> Plot:
    names = list(dict.fromkeys([*last["series"], *last["other_series"]]))
    values = np.where(np.eye(len(names)) > 0, 1.0, np.nan)
    i, j = (last[column].map(names.index) for column in ("series", "other_series"))
    values[i, j] = values[j, i] = last["estimate"]

    def draw(figure: Figure) -> None:
        figure.set_size_inches(plots.NARROW, 4.4)
        axes = figure.subplots()
        figure.colorbar(axes.imshow(values, cmap="RdBu_r", vmin=-1, vmax=1), shrink=0.8)
        if len(names) <= _MOST_LABELLED:
            labels, size = [short(x, 14) for x in names], 9 if len(names) <= 15 else 6
            axes.set_xticks(range(len(names)), labels, rotation=90, fontsize=size)
            axes.set_yticks(range(len(names)), labels, fontsize=size)
        for (row, column), x in np.ndenumerate(values) if len(names) <= _MOST_NUMBERED else ():
            colour = "white" if abs(x) > 0.6 else "black"
            axes.text(column, row, f"{x:.2f}", ha="center", va="center", color=colour, fontsize=7)

    caption = f"The correlations {when}."
    return Plot(f"correlation matrix {name}", caption, draw, "correlation_matrix")


def correlations_plots(name: str, rows: DataFrame, forecasts: DataFrame) -> Iterator[Plot]:
    """The matrix is that of the next date if it was forecast, since that has every pair."""
    pairs = rows.groupby(["series", "other_series"], sort=False)
    ahead = forecasts[(forecasts["quantity"] == "correlation") & (forecasts["step"] == 1)]
    if moves := bool((pairs["estimate"].std() > 1e-12).any()):
        each = {f"{one} and {other}": own for (one, other), own in pairs}
        caption = "The conditional correlation of each pair."
        yield _panels(f"correlations {name}", caption, each, "pairs", sharey=True)
    when = "on the date after the last" if len(ahead) else "on the last date"
    yield _matrix(name, ahead if len(ahead) else pairs.tail(1), when if moves else "at every date")
