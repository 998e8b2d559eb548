"""Monte Carlo studies of time-series and volatility models: fast, and reproducible to the bit.

The names in `__all__` are the public interface. Every other submodule is private, and may change.
"""

import importlib
from typing import TYPE_CHECKING

from volsim._version import __version__
from volsim.api.functions import fit, load, properties, run, simulate
from volsim.errors import InputError, RunError
from volsim.plugins.marks import Dataset, Estimate, estimator, process, variance

if TYPE_CHECKING:
    from volsim import batch
    from volsim.api.fits import Backtest, Fit
    from volsim.api.results import Results, Study
else:

    def __getattr__(name: str) -> object:
        """The results' classes and `batch` are imported on first use, so volsim loads quickly."""
        if name not in __all__:
            raise AttributeError(f"module 'volsim' has no attribute {name!r}")
        if name == "batch":
            return importlib.import_module("volsim.batch")
        from volsim.api import fits

        return getattr(fits, name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


__all__ = [
    "Backtest",
    "Dataset",
    "Estimate",
    "Fit",
    "InputError",
    "Results",
    "RunError",
    "Study",
    "__version__",
    "batch",
    "estimator",
    "fit",
    "load",
    "process",
    "properties",
    "run",
    "simulate",
    "variance",
]
