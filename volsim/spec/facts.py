"""What a job asks of an estimator once for each series, worked out once for them all."""

import functools
import json
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any

from volsim.core.base import Estimator
from volsim.core.batch import Layout


@dataclass(frozen=True)
class Facts:
    estimator: Estimator
    _parameters: dict[Hashable, list[str]] = field(default_factory=dict, compare=False)
    _ranges: dict[Hashable, Any] = field(default_factory=dict, compare=False)

    @functools.cached_property
    def identity(self) -> dict[str, Any]:
        return {"method": self.estimator.name, **self.estimator.identity()}

    @functools.cached_property
    def key(self) -> str:
        """Text that is the same for estimators that give the same results."""
        return json.dumps(self.identity)

    def ranges(self, layout: Layout) -> list[tuple[int, float, float]]:
        """The place of each parameter that has a range, and the ends of that."""
        if layout.columns not in self._ranges:
            known, names = self.estimator.ranges(layout), enumerate(self.parameters(layout))
            self._ranges[layout.columns] = [(i, *known[x]) for i, x in names if x in known]
        return self._ranges[layout.columns]

    def parameters(self, layout: Layout) -> list[str]:
        n = None if self.estimator.takes_any_lengths else layout.n
        if (key := (n, layout.columns)) not in self._parameters:
            self._parameters[key] = self.estimator.parameters(layout)
        return self._parameters[key]
