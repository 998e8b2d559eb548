"""The first step: the GARCH model of each series, which garch.mle fits."""

import functools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from volsim.core.batch import Batch, Layout
from volsim.core.estimates import Estimates
from volsim.core.fit_result import Earlier, Paths
from volsim.core.observation_driven.likelihood import Standardised
from volsim.core.settings import SettingError
from volsim.inference.asymptotic import normal_table
from volsim.inference.criteria import CRITERIA
from volsim.models.dcc.own_margins import Margin
from volsim.models.garch.estimators import GarchMle
from volsim.numerics import Floats
from volsim.numerics.streams import Streams

PathsOf = Callable[[int], Paths]

_NO_STREAMS = Streams(b"", range(1))


class FittedMargin(NamedTuple):
    """One series' results, with a row for each dataset. Its table has no criteria."""

    estimates: Estimates
    paths: PathsOf
    standardised: Standardised | None = None


@dataclass(frozen=True)
class Margins:
    each: Sequence[Margin]
    whole: Layout
    fixed: Mapping[str, float]

    @property
    def _has_measures(self) -> bool:
        return self.each[0].method.explains_a_regressor

    @functools.cached_property
    def layout(self) -> Layout:
        """That of one series. Of the realised measures, which come last, it has only its own."""
        whole = self.whole
        count = whole.regressors - (whole.series - 1) * self._has_measures
        return Layout(whole.n, max(count, 1), whole.variance_columns)

    def numbered(self, names: Callable[[GarchMle], Sequence[str]]) -> list[str]:
        return [f"{x}_{i}" for i, own in enumerate(self.each, 1) for x in names(own.method)]

    def reported(self, method: GarchMle) -> list[str]:
        return method.parameters(self.layout)[: -len(CRITERIA)]

    def parameters(self, method: GarchMle) -> list[str]:
        return method.model_parameters(self.layout)

    def own(self, values: Mapping[str, float], i: int) -> dict[str, float]:
        """The values of one series' parameters, under the names that garch.mle gives them."""
        names = self.parameters(self.each[i].method)
        return {x: values[key] for x in names if (key := f"{x}_{i + 1}") in values}

    def _groups(self) -> Iterator[tuple[GarchMle, list[int]]]:
        """The series that have one model and hold the same values. They share the vector lanes."""
        groups = dict[tuple[GarchMle, str, bool], list[int]]()
        for i, (method, _, estimates, _) in enumerate(self.each):
            groups.setdefault((method, repr(self.own(self.fixed, i)), not estimates), []).append(i)
        for (method, *_), series in groups.items():
            own = self.own(self.fixed, series[0])
            yield method.changed(fixed=method.fixed | own) if own else method, series

    def check(self) -> None:
        whole = self.whole
        if self._has_measures and whole.regressors <= whole.series:
            raise SettingError(
                "variance",
                f'is "realized", which needs a realised measure for each of the {whole.series} '
                "series. Give them as the last regressors, in the order of the series",
            )
        for method, (i, *_) in self._groups():
            try:
                method.check(self.layout)
            except SettingError as error:
                key = f"{error.key}_{i + 1}" if error.key.startswith("fixed.") else error.key
                raise SettingError(key, str(error)) from None
        for i, (method, _, estimates, _) in enumerate(self.each):
            if estimates and (lacking := [x for x in self.reported(method) if x not in estimates]):
                raise SettingError("margins", f"of {whole.name(i)} has no estimate of {lacking[0]}")
            for name in self.own(self.fixed, i) if estimates else ():
                problem = "is an estimate that margins gives. Hold it in the fit of the margins"
                raise SettingError(f"fixed.{name}_{i + 1}", problem)

    def batch(self, whole: Batch, series: Sequence[int]) -> Batch:
        """Those series as datasets of their own: all of the first, then all of the second, …"""
        y = np.concatenate([whole.y[..., i] for i in series])
        shared = range(self.layout.regressors - self._has_measures)
        columns = [[*shared, *[len(shared) + i] * self._has_measures] for i in series]
        ones = np.broadcast_to(1.0, (*y.shape, 1))
        x = np.concatenate([whole.x[..., own] for own in columns]) if columns[0][1:] else ones
        return Batch(replace(self.layout, n=y.shape[1]), y, x, is_continuous=whole.is_continuous)

    def _as_given(self, method: GarchMle, batch: Batch, series: list[int]) -> FittedMargin:
        """The results of a group that has its estimates already."""
        names, own = self.reported(method), set(self.parameters(method))
        given = [[[*self.each[i].estimates[x], np.nan][:2] for x in names] for i in series]
        values, errors = np.repeat(given, len(batch.y) // len(series), axis=0).transpose(2, 0, 1)
        table = normal_table(values, errors * errors)
        table[:, method.untested(self.layout)[: len(names)], -1] = np.nan
        points = [{k: x for k, x in zip(names, row, strict=True) if k in own} for row in values]
        earlier = [Earlier(point, np.empty(0), 0) for point in points]
        return FittedMargin(Estimates(table), method.update(batch, earlier, _NO_STREAMS))

    def _estimated(self, method: GarchMle, batch: Batch, with_slopes: bool) -> FittedMargin:
        found, optimum = method.maximise(batch)
        paths, kept = method.fit_at(batch, found, optimum).paths_of, slice(-len(CRITERIA))
        concerns = {reason: flags[:, kept] for reason, flags in found.concerns.items()}
        found = replace(found, table=found.table[:, kept], concerns=concerns)
        if not with_slopes:
            return FittedMargin(found, paths)
        each = optimum.likelihood.standardised(optimum.found.point, optimum.sample)
        return FittedMargin(found, paths, each)

    def fit(self, whole: Batch, with_slopes: bool) -> list[FittedMargin]:
        found, count = dict[int, FittedMargin](), len(whole.y)
        for method, series in self._groups():
            batch = self.batch(whole, series)
            if self.each[series[0]].estimates:
                estimates, paths, each = self._as_given(method, batch, series)
            else:
                estimates, paths, each = self._estimated(method, batch, with_slopes)
            for place, i in enumerate(series):
                rows = slice(place * count, (place + 1) * count)
                own = each and Standardised._make(array[rows] for array in each)
                found[i] = FittedMargin(estimates.take(rows), _from(paths, rows.start), own)
        return [found[i] for i in sorted(found)]

    def update(self, whole: Batch, earlier: Sequence[Earlier]) -> list[PathsOf]:
        found = dict[int, PathsOf]()
        for _, series in self._groups():
            each = [x._replace(point=self.own(x.point, i)) for i in series for x in earlier]
            paths = self.each[series[0]].method.update(self.batch(whole, series), each, _NO_STREAMS)
            found |= {i: _from(paths, place * len(earlier)) for place, i in enumerate(series)}
        return [found[i] for i in sorted(found)]

    def errors(
        self, one: Batch, point: Mapping[str, float], paths: Sequence[Paths]
    ) -> tuple[Floats, Floats]:
        """One dataset's standardised errors and sds, as (series, the dates that they all have)."""
        sds = [each.volatility[0] for each in paths if each.volatility is not None]
        given = ((self.batch(one, [i]), self.own(point, i), sd) for i, sd in enumerate(sds))
        z = [own.method.residuals(*x) for own, x in zip(self.each, given, strict=True)]
        count = min(map(len, sds))
        return np.array([each[-count:] for each in z]), np.array([each[-count:] for each in sds])


def _from(paths: PathsOf, first: int) -> PathsOf:
    return lambda row: paths(first + row)
