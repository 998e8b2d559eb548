"""Simulate Johansen's limits, and print volsim/models/systems/johansen_limits.csv.

The limit is the trace or the largest eigenvalue of ∫dW F' (∫FF')⁻¹ ∫F dW', where F is W with the
case's deterministic terms added or removed. Sums over 1,000 steps are biased by a term in 1/steps,
so the same paths are also summed over 500, and the two sets of quantiles are extrapolated.
"""

import numpy as np
from scipy import stats

REPLICATES, STEPS, MOST = 200_000, 1000, 12
PROBITS = (-3.0, -2.0, -1.5, -1.0, -0.5, 0.0, 0.5, 1.0, 1.5, 2.0, 3.0)
CASES = {  # powers of t that are removed; the one that is added; whether it replaces a walk
    "n": (0, False, False),
    "c": (1, False, False),
    "c drift": (1, True, True),
    "c restricted": (0, True, False),
    "ct": (2, False, False),
    "ct drift": (2, True, True),
    "ct restricted": (1, True, False),
}


def statistics(shocks):
    """(replicates, cases, trace and largest, walks), from (replicates, steps, MOST)."""
    count, steps, _ = shocks.shape
    powers = np.broadcast_to(np.vander(np.linspace(-1, 1, steps), 3, True), (count, steps, 3))
    v = np.concatenate([powers, shocks.cumsum(axis=1) - shocks, shocks], axis=2)
    products, found = v.mT @ v, np.empty((count, len(CASES), 2, MOST))
    for i, (removed, added, replaces) in enumerate(CASES.values()):
        rows = [*range(removed + added), *range(3, 3 + MOST)]
        factor = np.linalg.cholesky(products[:, rows][:, :, rows])
        scores = np.linalg.solve(factor, products[:, rows, -MOST:])[:, removed:]
        for walks in range(1, MOST + 1):
            own = scores[:, : walks + added - replaces, :walks]
            values = np.linalg.eigvalsh(own.mT @ own)
            found[:, i, :, walks - 1] = np.c_[values.sum(axis=1), values[:, -1]]
    return found


def quantiles():
    random, fine, coarse = np.random.default_rng(1), [], []
    for _ in range(REPLICATES // 100):
        shocks = random.standard_normal((100, STEPS, MOST))
        fine.append(statistics(shocks))
        coarse.append(statistics((shocks[:, ::2] + shocks[:, 1::2]) / np.sqrt(2)))
    levels = stats.norm.cdf(PROBITS)
    fine, coarse = (np.quantile(np.concatenate(each), levels, axis=0) for each in (fine, coarse))
    plain = np.abs(np.log(fine / coarse)) > 0.1  # only noise, at the tiniest quantiles
    return np.moveaxis(np.where(plain, fine, fine * fine / coarse), 0, -1)


if __name__ == "__main__":
    print("case", "statistic", "walks", *PROBITS, sep=",")
    for case, tables in zip(CASES, quantiles(), strict=True):
        for name, table in zip(("trace", "max_eigen"), tables, strict=True):
            for walks, row in enumerate(table, 1):
                print(case, name, walks, *(f"{x:.4g}" for x in row), sep=",")
