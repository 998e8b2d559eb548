"""The method dcc.mle: fit each series' GARCH model, and then their correlations."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from volsim.core.batch import Batch, Layout
from volsim.core.estimates import Estimates, Flags, blank_table
from volsim.core.fit_result import Earlier, FitResult, Paths
from volsim.core.joint.pairs import Pairs, adjacent_pairs, all_pairs, reported_pairs
from volsim.core.parameters import CORRELATION, SHARE
from volsim.inference.asymptotic import normal_table
from volsim.inference.criteria import CRITERIA, criteria
from volsim.models.dcc.fitted import DccState, FittedDcc
from volsim.models.dcc.recursion import Recursion, cross_sums, falls, scaled, weight_of_falls
from volsim.models.dcc.second_step import NAMES, NU, SecondStep
from volsim.models.dcc.settings import DccSettings, FittedMargin
from volsim.models.garch.estimators import GarchMle
from volsim.numerics import Floats
from volsim.numerics.dense import cholesky, total
from volsim.numerics.streams import Streams

_VALUES_AT_ONCE = 400_000


def targets_of(method: DccSettings, z: Floats, only_adjacent: bool) -> tuple[Floats, Floats]:
    """S and N. A fixed correlation takes the place of the sample's own in S."""
    s, pairs = cross_sums(z, z, only_adjacent) / z.shape[2], reported_pairs(z.shape[1])
    for name, i, j in zip(pairs.names, *pairs, strict=True) if method.fixed else ():
        if name in method.fixed:
            s[:, i, j] = s[:, j, i] = method.fixed[name] * np.sqrt(s[:, i, i] * s[:, j, j])
    if method.correlation != "asymmetric":
        return s, np.zeros_like(s)
    return s, cross_sums(falls(z), falls(z)) / z.shape[2]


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


def estimates_of(method: DccSettings, layout: Layout, margins: Sequence[FittedMargin]) -> Estimates:
    z = np.stack([each.standardised.z for each in margins], axis=1)
    (count, k, n) = z.shape
    kind = method.likelihood_for(layout)
    pairs = reported_pairs(layout.series)
    is_asymmetric = method.correlation == "asymmetric"
    is_sparse = kind == "adjacent_pairs" and len(pairs.first) < k and not is_asymmetric
    s, falling = targets_of(method, z, is_sparse)
    delta = weight_of_falls(s, falling) if is_asymmetric else np.zeros(count)
    blocks = np.transpose(all_pairs(k) if kind == "all_pairs" else adjacent_pairs(k))
    held = {name: x for name, x in method.fixed.items() if name in NAMES} | method.absent
    members = np.arange(k)[None] if kind == "full" else blocks
    targets_are_free = method.fixed.keys().isdisjoint(pairs.names)
    step = SecondStep(z, members, (s, falling, delta), held, targets_are_free)
    optimum = step.maximise()
    variances = step.variances(optimum, [each.standardised for each in margins])
    shared = [NAMES.index(name) for name in method.shared]
    own = normal_table(optimum.values, variances)
    own[:, NU, -1] = np.nan  # zero is no value of ν to test
    recursion = Recursion._make([*optimum.values.T[:NU], s, falling])
    parts = [own[:, shared], _mean_correlations(recursion, z, pairs)]
    parts += [each.estimates.table[:, : -len(CRITERIA)] for each in margins]
    if kind == "full":
        log_sds = np.transpose([each.standardised.log_sd for each in margins])
        loglik = optimum.loglik - total(log_sds)
        parts.append(blank_table(count, len(CRITERIA)))
        parts[-1][..., 0] = criteria(loglik, method.free_count(layout), n)
    table = np.concatenate(parts, axis=1)
    on_bound = optimum.is_held & step.is_free
    flags = {"on_bound": (on_bound)[:, shared], "singular_hessian": np.isnan(variances)[:, shared]}
    warnings, concerns = _warnings(margins, flags, table.shape[:2], len(shared) + len(pairs.first))
    failures = {
        f"{reason}: in {layout.name(i)}": raised
        for i, each in enumerate(margins)
        for reason, raised in each.estimates.failures.items()
    }
    failures["singular"] = np.zeros(count, bool) if is_sparse else cholesky(s)[1]
    failures["not_converged"] = ~optimum.converged
    return Estimates(table, failures, warnings, (), concerns)


class DccMle(DccSettings):
    """Constant, dynamic or asymmetric conditional correlations, over any model of garch.mle, in two
    steps. The standard errors are robust, and those of the second step allow for the first."""

    name = "dcc.mle"
    revision = 3
    advice = {
        **GarchMle.advice,
        "singular": "the series or the regressors are collinear, or the fixed correlations are not "
        "those of a positive definite matrix",
    }

    def fitted_model(self, layout: Layout) -> FittedDcc:
        return FittedDcc(self.margins(layout), self.correlation == "asymmetric")

    def ranges(self, layout: Layout) -> Mapping[str, tuple[float, float]]:
        own = self.margin.ranges(self.margins(layout).layout)
        found = {f"{name}_{i + 1}": x for name, x in own.items() for i in range(layout.series)}
        found |= dict.fromkeys(reported_pairs(layout.series).names, CORRELATION)
        return found | {name: own.get(name, SHARE) for name in self.shared}

    def estimate(self, batch: Batch, streams: Streams) -> Estimates:
        return self.fit(batch, streams).estimates

    def fit(self, batch: Batch, streams: Streams) -> FitResult:
        count, size = len(batch.y), max(_VALUES_AT_ONCE // batch.y[0].size, 1)
        parts, paths = [], []
        for first in range(0, count, size):
            some = batch.take(np.arange(first, min(first + size, count)))
            margins = self.margins(batch.layout).fit(some)
            parts.append(estimates_of(self, some.layout, margins))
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
            s, n = targets_of(self, z, only_adjacent=False)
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
