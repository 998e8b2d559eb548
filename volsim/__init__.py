"""Monte Carlo studies of time-series and volatility models: fast, and reproducible to the bit.

The names in `__all__` are the public interface. Every submodule is private, and may change.
"""

from typing import TYPE_CHECKING

from volsim._version import __version__
from volsim.api.functions import fit, load, properties, run, simulate
from volsim.errors import InputError, RunError
from volsim.plugins.marks import Estimate, estimator, process, variance

if TYPE_CHECKING:
    from volsim.api.fits import Backtest, Fit
    from volsim.api.results import Results, Study
else:

    def __getattr__(name: str) -> object:
        """The results' classes are imported on first use, so that volsim itself loads quickly."""
        if name not in __all__:
            raise AttributeError(f"module 'volsim' has no attribute {name!r}")
        from volsim.api import fits

        return getattr(fits, name)

    def __dir__() -> list[str]:
        return sorted({*globals(), *__all__})


__all__ = [
    "Backtest",
    "Estimate",
    "Fit",
    "InputError",
    "Results",
    "RunError",
    "Study",
    "__version__",
    "estimator",
    "fit",
    "load",
    "process",
    "properties",
    "run",
    "simulate",
    "variance",
]
