"""Fill in a kernel's table of estimates, which has a row per parameter and `COLUMNS` across."""

from math import nan

from volsim.inference import COLUMNS
from volsim.numerics import routine
from volsim.numerics.arrays import Matrix, empty
from volsim.numerics.lanes import Lanes, sqrt
from volsim.numerics.tails import NORMAL_975, normal_tails

_WIDTH = len(COLUMNS)
ESTIMATE, SE, LOWER, UPPER, P_VALUE = range(_WIDTH)


@routine
def nan_table(parameters: int) -> Matrix:
    table = empty(parameters, _WIDTH)
    for row in range(parameters):
        for column in range(_WIDTH):
            table[row, column] = nan
    return table


@routine
def put_interval(table: Matrix, row: int, estimate: Lanes, variance: Lanes, point: Lanes) -> None:
    """An estimate, its standard error, and the interval of `point` standard errors either side."""
    se = sqrt(variance)
    table[row, ESTIMATE], table[row, SE] = estimate, se
    table[row, LOWER], table[row, UPPER] = estimate - point * se, estimate + point * se


@routine
def put_normal(table: Matrix, row: int, estimate: Lanes, variance: Lanes) -> None:
    """An asymptotically normal estimate, with its 95% interval and the test that it is zero."""
    put_interval(table, row, estimate, variance, NORMAL_975)
    table[row, P_VALUE] = normal_tails(estimate / table[row, SE])
