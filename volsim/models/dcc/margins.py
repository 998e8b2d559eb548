"""The first step: the GARCH model of each series, which garch.mle fits."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from volsim.core.batch import Batch, Layout
from volsim.core.estimates import Estimates
from volsim.core.fit_result import Earlier, Paths
from volsim.core.observation_driven.likelihood import Standardised
from volsim.core.settings import SettingError
from volsim.inference.criteria import CRITERIA
from volsim.models.garch.estimators import GarchMle
from volsim.numerics import Floats
from volsim.numerics.streams import Streams

PathsOf = Callable[[int], Paths]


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
        each = ((self.batch(one, [i]), self.own(point, i), sd) for i, sd in enumerate(sds))
        return np.array([self.method.residuals(*given) for given in each])


def _from(paths: PathsOf, first: int) -> PathsOf:
    return lambda row: paths(first + row)
