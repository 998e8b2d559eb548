"""The settings of dcc.mle, their checks, and the names of what it reports."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import create_model

from volsim.core.base import Description, Process, equation
from volsim.core.batch import Batch, Layout, Shaped
from volsim.core.distributions.base import Distribution, Shapes
from volsim.core.estimates import Estimates
from volsim.core.fit_result import Earlier, Paths
from volsim.core.forecasting import USUAL_HORIZON, Horizon
from volsim.core.joint.estimator import JointForecaster
from volsim.core.joint.pairs import MANY_SERIES, all_pairs, reported_pairs
from volsim.core.observation_driven.likelihood import Standardised
from volsim.core.regression.process import MAX_VALUES
from volsim.core.restrictions import WithFixed, WithHoldBack, check_within
from volsim.core.settings import SettingError, checks_settings
from volsim.core.ties import notes_on_ties
from volsim.core.updating import Refiltering
from volsim.inference.criteria import CRITERIA
from volsim.models.dcc.process import MOST_SERIES, Dcc
from volsim.models.garch.estimators import GarchMle
from volsim.numerics import Floats
from volsim.numerics.streams import Streams

PathsOf = Callable[[int], Paths]
_MOST_IN_FULL = 100  # series
_OF_A_MARGIN = (
    *("variance", "arch_lags", "garch_lags", "integrated", "presample", "mean", "ar_lags"),
    *("ma_lags", "in_mean", "regressors", "mean_columns", "variance_columns"),
)


class FittedMargin(NamedTuple):
    """One series' results, with a row for each dataset."""

    estimates: Estimates
    standardised: Standardised
    paths: PathsOf


@dataclass(frozen=True)
class Margins:
    method: GarchMle  # with nothing fixed
    whole: Layout
    fixed: Mapping[str, float]

    @functools.cached_property
    def layout(self) -> Layout:
        """That of one series. Of the realised measures, which come last, it has only its own."""
        whole = self.whole
        count = whole.regressors - (whole.series - 1) * self.method.explains_a_regressor
        return Layout(whole.n, max(count, 1), whole.variance_columns)

    def numbered(self, names: Sequence[str]) -> list[str]:
        return [f"{name}_{i + 1}" for i in range(self.whole.series) for name in names]

    @functools.cached_property
    def reported(self) -> list[str]:
        return self.method.parameters(self.layout)[: -len(CRITERIA)]

    @functools.cached_property
    def parameters(self) -> list[str]:
        return self.method.model_parameters(self.layout)

    def own(self, values: Mapping[str, float], i: int) -> dict[str, float]:
        """The values of one series' parameters, under the names that garch.mle gives them."""
        return {x: values[key] for x in self.parameters if (key := f"{x}_{i + 1}") in values}

    def _method(self, i: int) -> GarchMle:
        own = self.own(self.fixed, i)
        return self.method.model_copy(update={"fixed": own}) if own else self.method

    def check(self) -> None:
        whole = self.whole
        if self.method.explains_a_regressor and whole.regressors <= whole.series:
            raise SettingError(
                "variance",
                f'is "realized", which needs a realised measure for each of the {whole.series} '
                "series. Give them as the last regressors, in the order of the series",
            )
        for i in range(whole.series if self.fixed else 1):
            try:
                self._method(i).check(self.layout)
            except SettingError as error:
                key = f"{error.key}_{i + 1}" if error.key.startswith("fixed.") else error.key
                raise SettingError(key, str(error)) from None

    def batch(self, whole: Batch, series: Sequence[int]) -> Batch:
        """Those series as datasets of their own: all of the first, then all of the second, …"""
        y = np.concatenate([whole.y[..., i] for i in series])
        shared = range(self.layout.regressors - self.method.explains_a_regressor)
        columns = [[*shared, *[len(shared) + i] * self.method.explains_a_regressor] for i in series]
        ones = np.broadcast_to(1.0, (*y.shape, 1))
        x = np.concatenate([whole.x[..., own] for own in columns]) if columns[0][1:] else ones
        return Batch(replace(self.layout, n=y.shape[1]), y, x, is_continuous=whole.is_continuous)

    def fit(self, whole: Batch) -> list[FittedMargin]:
        """Series that hold the same values share the vector lanes."""
        groups, found, count = dict[str, list[int]](), dict[int, FittedMargin](), len(whole.y)
        for i in range(self.whole.series):
            groups.setdefault(repr(self.own(self.fixed, i)), []).append(i)
        for series in groups.values():
            method, batch = self._method(series[0]), self.batch(whole, series)
            estimates, optimum = method.maximise(batch)
            each = optimum.likelihood.standardised(optimum.found.point, optimum.sample)
            result = method.fit_at(batch, estimates, optimum)
            for place, i in enumerate(series):
                rows = slice(place * count, (place + 1) * count)
                own = type(each)._make(array[rows] for array in each)
                paths = _from(result.paths_of, rows.start)
                found[i] = FittedMargin(estimates.take(rows), own, paths)
        return [found[i] for i in sorted(found)]

    def update(self, whole: Batch, earlier: Sequence[Earlier], streams: Streams) -> list[PathsOf]:
        series = range(self.whole.series)
        each = [x._replace(point=self.own(x.point, i)) for i in series for x in earlier]
        paths = self.method.update(self.batch(whole, series), each, streams)
        return [_from(paths, i * len(earlier)) for i in series]

    def errors(self, one: Batch, point: Mapping[str, float], paths: Sequence[Paths]) -> Floats:
        """The standardised errors of one dataset, as (series, dates)."""
        sds = (each.volatility[0] for each in paths if each.volatility is not None)
        return np.array(
            [
                self.method.residuals(self.batch(one, [i]), self.own(point, i), sd)
                for i, sd in enumerate(sds)
            ]
        )


def _from(paths: PathsOf, first: int) -> PathsOf:
    return lambda row: paths(first + row)


if TYPE_CHECKING:
    _WithMargins = JointForecaster
else:
    _fields = {
        x: (GarchMle.model_fields[x].annotation, GarchMle.model_fields[x]) for x in _OF_A_MARGIN
    }
    _WithMargins = create_model("_WithMargins", __base__=JointForecaster, **_fields)


class DccSettings(_WithMargins, Refiltering, WithHoldBack, WithFixed):
    correlation: Literal["constant", "dcc", "asymmetric"] = "dcc"
    """How the correlations move: not at all, as Engle's DCC, or more after joint falls."""
    dist: Literal["normal", "t"] = "normal"
    """The distribution of the errors. With t, each margin is estimated with its own nu, and the
    second step then estimates that of the multivariate t."""
    likelihood: Literal["full", "adjacent_pairs", "all_pairs"] | None = None
    """What the second step maximises: the full likelihood, or the composite one of pairs of series.
    By default it is full for up to 30 series, and of adjacent pairs for more."""
    horizon: Horizon | None = None  # type: ignore[assignment]
    """In a fit, the number of steps to forecast: by default 10, or 1 for more than 30 series."""

    @functools.cached_property
    def margin(self) -> GarchMle:
        own: dict[str, Any] = {x: getattr(self, x) for x in (*_OF_A_MARGIN, "dist", "hold_back")}
        return GarchMle.model_construct(**own)

    def margins(self, layout: Layout) -> Margins:
        return Margins(self.margin, layout, self.fixed)

    @checks_settings
    def _check_margin(self) -> None:
        self.margin.check_settings()

    def view(self, data: Shaped) -> Shaped:
        return data.as_several()

    def steps(self, layout: Layout) -> int:
        usual = USUAL_HORIZON if layout.series <= MANY_SERIES else 1
        return usual if self.horizon is None else self.horizon

    def likelihood_for(self, layout: Layout) -> str:
        is_small = layout.series <= MANY_SERIES and _products(layout) <= MAX_VALUES
        return self.likelihood or ("full" if is_small else "adjacent_pairs")

    @property
    def dates_lost(self) -> int:
        return self.margin.dates_lost

    @property
    def ar_order(self) -> int:
        return self.margin.ar_order

    @property
    def benchmark_lags(self) -> int:
        return self.margin.benchmark_lags

    def measure_count(self, layout: Layout) -> int:
        return layout.series * self.margin.explains_a_regressor

    @property
    def absent(self) -> dict[str, float]:
        """The second step's parameters that this model lacks, at the values that remove them."""
        by_kind = {"constant": ["dcc_a", "dcc_b", "dcc_g"], "dcc": ["dcc_g"]}
        names = by_kind.get(self.correlation, [])
        return dict.fromkeys(names, 0.0) | ({"nu": math.inf} if self.dist == "normal" else {})

    @property
    def shared(self) -> list[str]:
        return [x for x in ("dcc_a", "dcc_b", "dcc_g", "nu") if x not in self.absent]

    def description(self, layout: Layout) -> Description:
        name, equations = self.margin.description(self.margins(layout).layout)
        falls = "dcc_g (nₜ₋₁n′ₜ₋₁ − N)" if self.correlation == "asymmetric" else ""
        moves = "dcc_a (vₜ₋₁v′ₜ₋₁ − S)", falls, "dcc_b (Qₜ₋₁ − S)"
        own = equation("Qₜ", "S", *moves * (self.correlation != "constant"))
        kind = {"constant": "constant correlations", "dcc": "DCC", "asymmetric": "asymmetric DCC"}
        scaled = f"{own}, which scaled to a unit diagonal is the correlation matrix of vₜ"
        return Description(f"{kind[self.correlation]} over {name}", [*equations, scaled])

    def errors(self, point: Mapping[str, float], series: int) -> tuple[Distribution, Shapes]:
        dist = self.margin.dynamics().dist
        return dist, {name: point[f"{name}_{series + 1}"] for name in dist.names}

    def model_parameters(self, layout: Layout) -> list[str]:
        margins = self.margins(layout)
        of_margins = margins.numbered(margins.parameters)
        return self.shared + reported_pairs(layout.series).names + of_margins

    def parameters(self, layout: Layout) -> list[str]:
        margins = self.margins(layout)
        own = self.shared + reported_pairs(layout.series).names + margins.numbered(margins.reported)
        return own + CRITERIA * (self.likelihood_for(layout) == "full")

    def free_count(self, layout: Layout) -> int:
        """The number of parameters that the joint density has. A margin's own ν is not one."""
        margins = self.margins(layout)
        unused = margins.numbered(self.margin.dynamics().dist.names)
        tied = layout.series * self.margin.integrated
        unreported = len(all_pairs(layout.series).first) - len(reported_pairs(layout.series).first)
        return len({*self.model_parameters(layout)} - {*self.fixed, *unused}) - tied + (unreported)

    def check_fixed(self, layout: Layout) -> None:
        for name in ("dcc_a", "dcc_b", "dcc_g"):
            check_within(self.fixed, name, 0, 1)
        check_within(self.fixed, "nu", 2, strictly=True)
        for name in reported_pairs(layout.series).names:
            check_within(self.fixed, name, -1, 1, strictly=True)
        if (total := self.fixed.get("dcc_a", 0) + self.fixed.get("dcc_b", 0)) > 1 + 1e-12:
            raise SettingError("fixed.dcc_a", f"+ fixed.dcc_b must be at most 1, not {total:g}")

    def check(self, layout: Layout) -> None:
        self.check_series(layout, MOST_SERIES, self.dates_lost + 2)
        if (size := layout.n * layout.series) > MAX_VALUES:
            raise SettingError("", f"has dates × series {size:,}. The limit is {MAX_VALUES:,}")
        is_large = layout.series > _MOST_IN_FULL or _products(layout) > MAX_VALUES
        if self.likelihood == "full" and is_large:
            raise SettingError(
                "likelihood",
                f'is "full", which takes up to {_MOST_IN_FULL} series, and {MAX_VALUES:,} for '
                'dates × pairs. Use "adjacent_pairs" or "all_pairs"',
            )
        self.margins(layout).check()
        super().check(layout)

    def seconds(self, layout: Layout) -> float:
        k, kind = layout.series, self.likelihood_for(layout)
        blocks = {"full": k * k * (k + 12) / 40, "all_pairs": k * k / 2}.get(kind, k)
        passes = 4 + 7 * len(self.shared)
        first = k * (self.margin.seconds(self.margins(layout).layout) + 8e-8 * layout.n)
        return first + 3e-9 * layout.n * blocks * passes

    def footprint(self, layout: Layout) -> int:
        return 4 * layout.values

    def notes(self, batch: Batch) -> list[str]:
        layout, margins = batch.layout, self.margins(batch.layout)
        ties = (
            f"in {layout.name(i)}, {text}"
            for i in range(layout.series)
            for text in notes_on_ties(margins.batch(batch, [i]))
        )
        no_moments = self.margin.dynamics().why_no_moments if self.steps(layout) > 1 else None
        return [*ties, *filter(None, [no_moments]), *super().notes(batch)]

    @classmethod
    def resembling(cls, process: Process, names: Sequence[str]) -> Self | None:
        if not isinstance(process, Dcc):
            return None
        margin = GarchMle.resembling(process.each_margin[0], [])
        own: dict[str, Any] = {x: getattr(margin, x) for x in (*_OF_A_MARGIN, "dist")}
        return cls.model_construct(correlation="asymmetric", **own)

    def truth(self, process: Process) -> dict[str, float]:
        """The mean of zz' is not quite S if the correlations move (Aielli 2013), so it has none."""
        if not isinstance(process, Dcc):
            return process.truth() if process.is_users else {}
        each = (self.margin.truth(own).items() for own in process.each_margin)
        known = {f"{name}_{i + 1}": x for i, own in enumerate(each) for name, x in own}
        own = {"dcc_a": process.dcc_a, "dcc_b": process.dcc_b, "dcc_g": process.dcc_g}
        if not (process.dcc_a or process.dcc_g):
            pairs = all_pairs(process.dimension)
            own = dict(zip(pairs.names, process.targets[0][pairs].tolist(), strict=True))
            own |= {"dcc_a": 0.0, "dcc_g": 0.0}
        is_nested = all(map(self.margin.truth_within, process.each_margin))
        is_nested &= not any(own.get(name) for name in self.absent)
        return known | own | process.shapes if is_nested else known


def _products(layout: Layout) -> int:
    return layout.n * layout.series * (layout.series + 1) // 2
