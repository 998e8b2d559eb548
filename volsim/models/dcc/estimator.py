"""The method dcc.mle: fit each series' GARCH model, and then their correlations."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import create_model

from volsim.core.base import Description, Process, equation
from volsim.core.batch import Batch, Layout, Shaped
from volsim.core.distributions.base import Distribution, Shapes
from volsim.core.estimates import Estimates
from volsim.core.fit_result import Earlier, FitResult, Paths
from volsim.core.forecasting import USUAL_HORIZON, Horizon
from volsim.core.joint.estimator import JointForecaster
from volsim.core.joint.pairs import MANY_SERIES, all_pairs, reported_pairs
from volsim.core.parameters import CORRELATION, SHARE
from volsim.core.regression.process import MAX_VALUES
from volsim.core.resampling import WithShocks
from volsim.core.restrictions import WithFixed, WithHoldBack, check_within
from volsim.core.settings import SettingError, checks_settings
from volsim.core.ties import notes_on_ties
from volsim.core.updating import Refiltering
from volsim.errors import brief
from volsim.inference.criteria import CRITERIA
from volsim.models.dcc import copula
from volsim.models.dcc.fitted import FittedDcc
from volsim.models.dcc.margins import Margins
from volsim.models.dcc.own_margins import Margin, OwnMargins
from volsim.models.dcc.process import MOST_SERIES, Dcc
from volsim.models.dcc.recursion import DccState, Recursion
from volsim.models.dcc.second_step import NAMES, NU
from volsim.models.dcc.two_steps import TwoSteps
from volsim.models.garch.columns import WithColumns
from volsim.models.garch.estimators import GarchMle
from volsim.numerics.streams import Streams

_VALUES_AT_ONCE = 400_000
_MOST_IN_FULL = 100  # series
_OF_A_MARGIN = (
    *("variance", "arch_lags", "garch_lags", "integrated", "presample", "mean", "ar_lags"),
    *("ma_lags", "in_mean", "regressors", "mean_columns", "variance_columns"),
)


def _products(layout: Layout) -> int:
    return layout.n * layout.series * (layout.series + 1) // 2


if TYPE_CHECKING:
    _WithMargins = JointForecaster
else:
    _theirs = GarchMle.model_fields
    _fields = {name: (_theirs[name].annotation, _theirs[name]) for name in _OF_A_MARGIN}
    _WithMargins = create_model("_WithMargins", __base__=JointForecaster, **_fields)


class DccMle(_WithMargins, Refiltering, WithHoldBack, WithFixed, WithShocks, WithColumns):
    """Constant, dynamic or asymmetric conditional correlations, over any model of garch.mle, in two
    steps. With `margins` each series has its own model, and a copula joins them."""

    name = "dcc.mle"
    revision = 5
    settings_from: ClassVar[type[GarchMle]] = GarchMle  # whose help the margins' settings have
    advice = {
        **GarchMle.advice,
        "singular": "the series or the regressors are collinear, or the fixed correlations are not "
        "those of a positive definite matrix",
    }

    correlation: Literal["constant", "dcc", "asymmetric"] = "dcc"
    """How the correlations move: not at all, as Engle's DCC, or more after joint falls."""
    dist: Literal["normal", "t"] = "normal"
    """The distribution of the errors. With t, each margin is estimated with its own nu, and the
    second step then estimates that of the multivariate t. With margins it is the copula."""
    margins: OwnMargins = None
    """Each series' own model: a fit by garch.mle or its folder, whose estimates are kept, or a
    table of the settings of garch.mle for each series by its name."""
    likelihood: Literal["full", "adjacent_pairs", "all_pairs"] | None = None
    """What the second step maximises: the full likelihood, or the composite one of pairs of series.
    By default it is full for up to 30 series, and of adjacent pairs for more."""
    horizon: Horizon | None = None  # type: ignore[assignment]
    """In a fit, the number of steps to forecast: by default 10, or 1 for more than 30 series."""

    @functools.cached_property
    def margin(self) -> GarchMle:
        own: dict[str, Any] = {x: getattr(self, x) for x in (*_OF_A_MARGIN, "dist", "hold_back")}
        return GarchMle.model_construct(**own)

    @functools.cached_property
    def _methods(self) -> list[GarchMle]:
        """The distinct models of the margins."""
        return (
            list(dict.fromkeys(x.method for x in self.margins)) if self.margins else [self.margin]
        )

    def first_step(self, layout: Layout) -> Margins:
        return Margins(self.margins or [Margin(self.margin)] * layout.series, layout, self.fixed)

    @checks_settings
    def _check_margin(self) -> None:
        self.margin.check_settings()
        for name in _OF_A_MARGIN if self.margins else ():
            if getattr(self, name) != GarchMle.model_fields[name].default:
                raise SettingError(name, "has no effect with margins, which have their own")

    def for_columns(self, layout: Layout) -> Self:
        if not self.margins:
            return super().for_columns(layout)
        margins, names = self.margins, layout.names[: layout.series]
        if by_name := {each.series: each for each in margins if each.series}:
            if lacking := [name for name in names if name not in by_name]:
                problem = f"has no estimates for {brief(lacking)}, only for {brief(list(by_name))}"
                raise SettingError("margins", problem)
            margins = [by_name[name] for name in names]
        each = (x._replace(method=x.method.for_columns(layout)) for x in margins)
        return self.changed(margins=tuple(each))

    def afresh(self) -> Self:
        margins = self.margins and tuple(Margin(x.method, x.series) for x in self.margins)
        return self.changed(margins=margins) if margins else self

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
        return max(each.dates_lost for each in self._methods)

    @property
    def ar_order(self) -> int:
        return max(each.ar_order for each in self._methods)

    @property
    def benchmark_lags(self) -> int:
        return max(each.benchmark_lags for each in self._methods)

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
        return [x for x in NAMES if x not in self.absent]

    def description(self, layout: Layout) -> Description:
        name, equations = self.margin.description(self.first_step(layout).layout)
        asymmetry = "dcc_g (nₜ₋₁n′ₜ₋₁ − N)" if self.correlation == "asymmetric" else ""
        moves = "dcc_a (vₜ₋₁v′ₜ₋₁ − S)", asymmetry, "dcc_b (Qₜ₋₁ − S)"
        own = equation("Qₜ", "S", *moves * (self.correlation != "constant"))
        kind = {"constant": "constant correlations", "dcc": "DCC", "asymmetric": "asymmetric DCC"}
        last = f"{own}, which scaled to a unit diagonal is the correlation matrix of vₜ"
        if self.margins:
            name = f"each series' own model, with a {self.dist} copula"
            equations = [
                f"vₜ = the {self.dist} quantiles at the probabilities of the margins' errors"
            ]
        return Description(f"{kind[self.correlation]} over {name}", [*equations, last])

    def errors(self, point: Mapping[str, float], series: int) -> tuple[Distribution, Shapes]:
        return (self.margins[series] if self.margins else Margin(self.margin)).errors(point, series)

    def model_parameters(self, layout: Layout) -> list[str]:
        margins = self.first_step(layout)
        of_margins = margins.numbered(margins.parameters)
        return self.shared + reported_pairs(layout.series).names + of_margins

    def parameters(self, layout: Layout) -> list[str]:
        margins = self.first_step(layout)
        own = self.shared + reported_pairs(layout.series).names + margins.numbered(margins.reported)
        return own + CRITERIA * (self.likelihood_for(layout) == "full")

    def free_count(self, layout: Layout) -> int:
        """The number of parameters in the joint density. Only a copula uses a margin's own ν."""
        margins = self.first_step(layout)
        unused = margins.numbered(lambda x: [*x.fixed] if self.margins else x.dynamics().dist.names)
        tied = sum(each.method.integrated for each in margins.each)
        unreported = len(all_pairs(layout.series).first) - len(reported_pairs(layout.series).first)
        return len({*self.model_parameters(layout)} - {*self.fixed, *unused}) - tied + unreported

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
        if self.margins and (count := len(self.margins)) != layout.series:
            raise SettingError("margins", f"has {count} models for {layout.series} series")
        self.first_step(layout).check()
        super().check(layout)

    def seconds(self, layout: Layout) -> float:
        k, kind = layout.series, self.likelihood_for(layout)
        blocks = {"full": k * k * (k + 12) / 40, "all_pairs": k * k / 2}.get(kind, k)
        passes = (4 + 7 * len(self.shared)) * (4 if self.margins and self.dist == "t" else 1)
        first = k * (self.margin.seconds(self.first_step(layout).layout) + 8e-8 * layout.n)
        return first + 3e-9 * layout.n * blocks * passes

    def footprint(self, layout: Layout) -> int:
        return 4 * layout.values

    def notes(self, batch: Batch) -> list[str]:
        layout, margins = batch.layout, self.first_step(batch.layout)
        by_series = (notes_on_ties(margins.batch(batch, [i])) for i in range(layout.series))
        ties = (f"in {layout.name(i)}, {text}" for i, own in enumerate(by_series) for text in own)
        no_moments = (x.dynamics().why_no_moments for x in self._methods if self.steps(layout) > 1)
        return [*ties, *filter(None, no_moments), *super().notes(batch)]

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
        methods = [each.method for each in self.first_step(process.layout()).each]
        each = (x.truth(own).items() for x, own in zip(methods, process.each_margin, strict=False))
        known = {f"{name}_{i + 1}": x for i, own in enumerate(each) for name, x in own}
        own = {"dcc_a": process.dcc_a, "dcc_b": process.dcc_b, "dcc_g": process.dcc_g}
        if not (process.dcc_a or process.dcc_g):
            pairs = all_pairs(process.dimension)
            own = dict(zip(pairs.names, process.targets[0][pairs].tolist(), strict=True))
            own |= {"dcc_a": 0.0, "dcc_g": 0.0}
        is_nested = all(map(GarchMle.truth_within, methods, process.each_margin))
        is_nested &= not any(own.get(name) for name in self.absent)
        return known | own | process.shapes if is_nested else known

    def fitted_model(self, layout: Layout) -> FittedDcc:
        kind = self.correlation == "asymmetric", bool(self.margins)
        return FittedDcc(self.first_step(layout), *kind, self.dates_skipped)

    def ranges(self, layout: Layout) -> Mapping[str, tuple[float, float]]:
        margins = self.first_step(layout)
        each = enumerate((own.method.ranges(margins.layout) for own in margins.each), 1)
        found = {f"{name}_{i}": x for i, own in each for name, x in own.items()}
        found |= dict.fromkeys(reported_pairs(layout.series).names, CORRELATION)
        own = self.margin.ranges(margins.layout)
        return found | {name: own.get(name, SHARE) for name in self.shared}

    def _steps(self, layout: Layout) -> TwoSteps:
        kind = self.likelihood_for(layout), self.correlation == "asymmetric", bool(self.margins)
        return TwoSteps(self.first_step(layout), *kind, self.absent, self.free_count(layout))

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        return self.fit(batch, streams).estimates

    def fit(self, batch: Batch, streams: Streams) -> FitResult:
        count, size = len(batch.y), max(_VALUES_AT_ONCE // batch.y[0].size, 1)
        parts, paths, steps = [], [], self._steps(batch.layout)
        for first in range(0, count, size):
            some = batch.take(np.arange(first, min(first + size, count)))
            margins = steps.margins.fit(some, with_slopes=not self.margins)
            parts.append(steps.estimates(some, margins))
            paths.append([each.paths for each in margins])
        found = self.with_fixed(Estimates.join(parts), batch.layout)
        names = self.parameters(batch.layout)

        def later(row: int) -> Paths:
            point = dict(zip(names, found.table[row, :, 0].tolist(), strict=True))
            return self._paths(batch.only(row), point, [x(row % size) for x in paths[row // size]])

        return FitResult(found, later=later)

    def update(
        self, batch: Batch, earlier: Sequence[Earlier], streams: Streams
    ) -> Callable[[int], Paths]:
        paths = self.first_step(batch.layout).update(batch, earlier)
        return lambda row: self._paths(
            batch.only(row), earlier[row].point, [each(row) for each in paths], earlier[row]
        )

    def _paths(
        self,
        one: Batch,
        point: Mapping[str, float],
        margins: list[Paths],
        earlier: Earlier | None = None,
    ) -> Paths:
        """One dataset's paths and last state. An update keeps the `earlier` S and N."""
        model, steps = self.fitted_model(one.layout), self._steps(one.layout)
        errors, sds = steps.margins.errors(one, point, margins)
        values, z = (
            np.array([self.absent.get(name, point.get(name)) for name in NAMES]),
            errors[None],
        )
        if self.margins:
            own_points = [copula.quantiles(*self.errors(point, i)) for i in range(len(errors))]
            shared = [copula.elliptical(values[NU])] * len(errors)
            z = np.ascontiguousarray(copula.mapped(errors.T, own_points, shared).T[None])
        if earlier:
            _, s, _, n = (each[None] for each in model.state(earlier.starts))
        else:
            s, n = steps.targets(z, only_adjacent=False)
        recursion = Recursion(values[:1], values[1:2], values[2:3], s, n)
        state = DccState(values, s[0], recursion.following(z)[0], n[0])
        moves, pairs = self.correlation != "constant", reported_pairs(one.layout.series)
        starts = [x.starts[0] for x in margins if x.starts is not None]
        records = model.records(starts, state)
        volatility = sds.T.reshape(1, -1)
        residuals = errors.T.reshape(1, -1)
        own = {"correlations": recursion.correlations(z, pairs)} if moves else {}
        return Paths(starts=records[None], volatility=volatility, residuals=residuals, own=own)
