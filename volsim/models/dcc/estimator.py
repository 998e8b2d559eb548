"""The method dcc.mle: fit each series' GARCH model, and then their correlations."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np
from pydantic import create_model

from volsim.core.base import Description, Process, equation
from volsim.core.batch import Batch, Layout, Shaped
from volsim.core.distributions.base import Distribution, Shapes
from volsim.core.estimates import Estimates, Flags, plain_table
from volsim.core.fit_result import Earlier, FitResult, Paths
from volsim.core.forecasting import USUAL_HORIZON, Horizon
from volsim.core.joint.estimator import JointForecaster
from volsim.core.joint.pairs import MANY_SERIES, Pairs, adjacent_pairs, all_pairs, reported_pairs
from volsim.core.parameters import CORRELATION, SHARE
from volsim.core.regression.process import MAX_VALUES
from volsim.core.restrictions import WithFixed, WithHoldBack, check_within
from volsim.core.settings import SettingError, checks_settings
from volsim.core.ties import notes_on_ties
from volsim.core.updating import Refiltering
from volsim.inference.asymptotic import normal_table
from volsim.inference.criteria import CRITERIA, criteria
from volsim.models.dcc.fitted import FittedDcc
from volsim.models.dcc.margins import FittedMargin, Margins
from volsim.models.dcc.process import MOST_SERIES, Dcc
from volsim.models.dcc.recursion import DccState, Recursion, cross_sums, fall_weight, falls, scaled
from volsim.models.dcc.second_step import NAMES, NU, SecondStep
from volsim.models.garch.estimators import GarchMle
from volsim.numerics import Floats
from volsim.numerics.dense import cholesky, total
from volsim.numerics.streams import Streams

_VALUES_AT_ONCE = 400_000
_MOST_IN_FULL = 100  # series
_OF_A_MARGIN = (
    *("variance", "arch_lags", "garch_lags", "integrated", "presample", "mean", "ar_lags"),
    *("ma_lags", "in_mean", "regressors", "mean_columns", "variance_columns"),
)


def _mean_correlations(recursion: Recursion, z: Floats, pairs: Pairs) -> Floats:
    """The table of S scaled to a unit diagonal.

    To the first order its error is the mean of zᵢzⱼ − Rᵢⱼ(zᵢ² + zⱼ²)/2, which no earlier date
    predicts, over 1 − κ. Here κ is the share of that error which the recursion feeds back. The
    margins' estimates have no effect on it if the correlations are constant, and little otherwise.
    """
    (a, b, g, s, _), one, other = recursion, z[:, pairs.first], z[:, pairs.second]
    rho = scaled(s)[:, pairs.first, pairs.second]
    news = one * other - recursion.correlations(z, pairs) * (one * one + other * other) / 2
    feedback = (a[:, None] + g[:, None] * (0.25 + rho / (2 * np.pi))) / (1 - b[:, None])
    variances = total(news * news) / np.square(z.shape[2] * (1 - feedback))
    return normal_table(rho, np.where(feedback < 0.999, variances, np.nan))


def _warnings(
    margins: Sequence[FittedMargin], own: Flags, shape: tuple[int, ...], first: int
) -> tuple[Flags, Flags]:
    """The warnings of both steps, and the parameters that each concerns, as in `Estimates`.

    `own` is the second step's, by its parameters. The margins' parameters begin at `first`.
    """
    concerns, width = {}, margins[0].estimates.table.shape[1] - len(CRITERIA)
    for reason in margins[0].estimates.warnings:
        about = concerns[reason] = np.zeros(shape, bool)
        for i, (found, *_) in enumerate(margins):
            raised = found.warnings[reason][:, None]
            named = found.concerns.get(reason, np.ones((1, width), bool))[:, :width]
            named = np.where(named.any(axis=1, keepdims=True), named, True)
            about[:, first + i * width : first + (i + 1) * width] = raised & named
        if reason in own:
            about[:, : own[reason].shape[1]] = own[reason]
    return {reason: np.asarray(about.any(axis=1)) for reason, about in concerns.items()}, concerns


def _products(layout: Layout) -> int:
    return layout.n * layout.series * (layout.series + 1) // 2


if TYPE_CHECKING:
    _WithMargins = JointForecaster
else:
    _theirs = GarchMle.model_fields
    _fields = {name: (_theirs[name].annotation, _theirs[name]) for name in _OF_A_MARGIN}
    _WithMargins = create_model("_WithMargins", __base__=JointForecaster, **_fields)


class DccMle(_WithMargins, Refiltering, WithHoldBack, WithFixed):
    """Constant, dynamic or asymmetric conditional correlations, over any model of garch.mle, in two
    steps. The standard errors are robust, and those of the second step allow for the first."""

    name = "dcc.mle"
    revision = 5
    advice = {
        **GarchMle.advice,
        "singular": "the series or the regressors are collinear, or the fixed correlations are not "
        "those of a positive definite matrix",
    }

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
        return [x for x in NAMES if x not in self.absent]

    def description(self, layout: Layout) -> Description:
        name, equations = self.margin.description(self.margins(layout).layout)
        asymmetry = "dcc_g (nₜ₋₁n′ₜ₋₁ − N)" if self.correlation == "asymmetric" else ""
        moves = "dcc_a (vₜ₋₁v′ₜ₋₁ − S)", asymmetry, "dcc_b (Qₜ₋₁ − S)"
        own = equation("Qₜ", "S", *moves * (self.correlation != "constant"))
        kind = {"constant": "constant correlations", "dcc": "DCC", "asymmetric": "asymmetric DCC"}
        last = f"{own}, which scaled to a unit diagonal is the correlation matrix of vₜ"
        return Description(f"{kind[self.correlation]} over {name}", [*equations, last])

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
        by_series = (notes_on_ties(margins.batch(batch, [i])) for i in range(layout.series))
        ties = (f"in {layout.name(i)}, {text}" for i, own in enumerate(by_series) for text in own)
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

    def fitted_model(self, layout: Layout) -> FittedDcc:
        return FittedDcc(self.margins(layout), self.correlation == "asymmetric")

    def ranges(self, layout: Layout) -> Mapping[str, tuple[float, float]]:
        own = self.margin.ranges(self.margins(layout).layout)
        found = {f"{name}_{i + 1}": x for name, x in own.items() for i in range(layout.series)}
        found |= dict.fromkeys(reported_pairs(layout.series).names, CORRELATION)
        return found | {name: own.get(name, SHARE) for name in self.shared}

    def _targets(self, z: Floats, only_adjacent: bool) -> tuple[Floats, Floats]:
        """S and N. A fixed correlation takes the place of the sample's own in S."""
        s, pairs = cross_sums(z, z, only_adjacent) / z.shape[2], reported_pairs(z.shape[1])
        for name, i, j in zip(pairs.names, *pairs, strict=True) if self.fixed else ():
            if name in self.fixed:
                s[:, i, j] = s[:, j, i] = self.fixed[name] * np.sqrt(s[:, i, i] * s[:, j, j])
        if self.correlation != "asymmetric":
            return s, np.zeros_like(s)
        return s, cross_sums(falls(z), falls(z)) / z.shape[2]

    def _estimates(self, layout: Layout, margins: Sequence[FittedMargin]) -> Estimates:
        z = np.stack([each.standardised.z for each in margins], axis=1)
        count, k, n = z.shape
        kind, pairs = self.likelihood_for(layout), reported_pairs(k)
        is_asymmetric = self.correlation == "asymmetric"
        is_sparse = kind == "adjacent_pairs" and len(pairs.first) < k and not is_asymmetric
        s, falling = self._targets(z, is_sparse)
        delta = fall_weight(s, falling) if is_asymmetric else np.zeros(count)
        blocks = np.transpose(all_pairs(k) if kind == "all_pairs" else adjacent_pairs(k))
        held = {name: x for name, x in self.fixed.items() if name in NAMES} | self.absent
        members = np.arange(k)[None] if kind == "full" else blocks
        targets_are_free = self.fixed.keys().isdisjoint(pairs.names)
        step = SecondStep(z, members, (s, falling, delta), held, targets_are_free)
        optimum = step.maximise()
        variances = step.variances(optimum, [each.standardised for each in margins])
        shared = [NAMES.index(name) for name in self.shared]
        own = normal_table(optimum.values, variances)
        own[:, NU, -1] = np.nan  # zero is no value of ν to test
        recursion = Recursion._make([*optimum.values.T[:NU], s, falling])
        parts = [own[:, shared], _mean_correlations(recursion, z, pairs)]
        parts += [each.estimates.table[:, : -len(CRITERIA)] for each in margins]
        if kind == "full":
            log_sds = np.transpose([each.standardised.log_sd for each in margins])
            loglik = optimum.loglik - total(log_sds)
            parts.append(plain_table(criteria(loglik, self.free_count(layout), n)))
        table = np.concatenate(parts, axis=1)
        on_bound = optimum.is_held & step.is_free
        is_singular, first = np.isnan(variances), len(shared) + len(pairs.first)
        flags = {"on_bound": on_bound[:, shared], "singular_hessian": is_singular[:, shared]}
        warnings, concerns = _warnings(margins, flags, table.shape[:2], first)
        failures = {
            f"{reason}: in {layout.name(i)}": raised
            for i, each in enumerate(margins)
            for reason, raised in each.estimates.failures.items()
        }
        failures["singular"] = np.zeros(count, bool) if is_sparse else cholesky(s)[1]
        failures["not_converged"] = ~optimum.converged
        return Estimates(table, failures, warnings, (), concerns)

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        return self.fit(batch, streams).estimates

    def fit(self, batch: Batch, streams: Streams) -> FitResult:
        count, size = len(batch.y), max(_VALUES_AT_ONCE // batch.y[0].size, 1)
        parts, paths = [], []
        for first in range(0, count, size):
            some = batch.take(np.arange(first, min(first + size, count)))
            margins = self.margins(batch.layout).fit(some)
            parts.append(self._estimates(some.layout, margins))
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
        paths = self.margins(batch.layout).update(batch, earlier, streams)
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
        model = self.fitted_model(one.layout)
        z = self.margins(one.layout).errors(one, point, margins)[None]
        values = np.array([self.absent.get(name, point.get(name)) for name in NAMES])
        if earlier:
            _, s, _, n = (each[None] for each in model.state(earlier.starts))
        else:
            s, n = self._targets(z, only_adjacent=False)
        recursion = Recursion(values[:1], values[1:2], values[2:3], s, n)
        state = DccState(values, s[0], recursion.following(z)[0], n[0])
        moves, pairs = self.correlation != "constant", reported_pairs(one.layout.series)
        starts = [x.starts[0] for x in margins if x.starts is not None]
        sds = [x.volatility[0] for x in margins if x.volatility is not None]
        records = model.records(starts, state)
        volatility = np.transpose(sds).reshape(1, -1)
        residuals = z[0].T.reshape(1, -1)
        own = {"correlations": recursion.correlations(z, pairs)} if moves else {}
        return Paths(starts=records[None], volatility=volatility, residuals=residuals, own=own)
