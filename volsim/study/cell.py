"""Simulate and estimate some replicates of a cell, giving the rows to store."""

import numpy as np

from volsim.cells.cell import SimulatedCell
from volsim.cells.rows import Rows
from volsim.numerics import lane_count


def simulated_rows(cell: SimulatedCell, replicates: range) -> Rows:
    """A user's datasets may be of any size, so their first batch is small, and sizes the next."""
    most = cell.estimator.batch_values
    parts, footprint = [], most if cell.has_users_data else cell.footprint
    while replicates:
        size = max(most // footprint // lane_count(), 1) * lane_count()
        some, replicates = replicates[:size], replicates[size:]
        with np.errstate(all="ignore"):  # an overflow is reported as a failed replicate
            found = cell.estimate(some, batch := cell.datasets(some))
        parts.append(Rows.of(cell.id, some.start, cell.parameters, found))
        footprint = max([cell.footprint, 1, *(len(x) // 8 for x in batch.objects or () if x)])
    return Rows.join(parts)
