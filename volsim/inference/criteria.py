"""The information criteria of Akaike (1974) and Schwarz (1978), for k parameters and n dates:

AIC = 2k − 2 log L,    BIC = k log n − 2 log L
"""

import functools

import numpy as np

from volsim.numerics import Floats, portable
from volsim.numerics.ragged import Lengths

CRITERIA = ["loglik", "aic", "bic"]

_BLOCK = 256


@functools.lru_cache(maxsize=256)
def _logs(block: int) -> list[float]:
    """The logs of a block of whole numbers, which cost little more than one does."""
    counts = np.arange(_BLOCK * block + 1, _BLOCK * (block + 1) + 1, dtype=np.float64)
    return list(portable.log(counts).tolist())


def _log(count: int) -> float:
    return _logs((count - 1) // _BLOCK)[(count - 1) % _BLOCK]


def criteria(loglik: Floats, k: int, n: int | Lengths) -> Floats:
    """The log likelihood, AIC and BIC, along the last axis."""
    counts = np.ravel(n).tolist()
    logs = {count: _log(count) for count in set(counts)}
    log_n = np.array([logs[count] for count in counts]) if len(logs) > 1 else logs[counts[0]]
    return np.array([loglik, 2 * k - 2 * loglik, k * log_n - 2 * loglik]).T
