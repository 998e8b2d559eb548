"""Monte Carlo studies of time-series and volatility models: fast, and reproducible to the bit.

The names in `__all__` are the public interface. Every submodule is private, and may change.
"""

from volsim._api import load, run, simulate
from volsim.errors import InputError, RunError

__all__ = ["InputError", "RunError", "load", "run", "simulate"]
__version__ = "0.1.0"
