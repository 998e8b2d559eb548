"""Monte Carlo studies of time-series and volatility models: fast, and reproducible to the bit.

The names in `__all__` are the public interface. Every other submodule is private, and may change.
"""

import importlib
from typing import TYPE_CHECKING

from volsim._version import __version__
from volsim.api.functions import fit, load, properties, run, simulate
from volsim.errors import InputError, RunError
from volsim.plugins.marks import Dataset, Estimate, estimator, model, process, variance

if TYPE_CHECKING:
    from volsim import batch, distributions
    from volsim.api.fits import Backtest, Fit
    from volsim.api.results import Results, Study
else:

    def __getattr__(name: str) -> object:
        """These classes and modules are imported on first use, so that volsim loads quickly."""
        if name not in __all__:
            raise AttributeError(f"module 'volsim' has no attribute {name!r}")
        if name in ("batch", "distributions"):
            return importlib.import_module(f"volsim.{name}")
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
    "distributions",
    "estimator",
    "fit",
    "load",
    "model",
    "process",
    "properties",
    "run",
    "simulate",
    "variance",
]
