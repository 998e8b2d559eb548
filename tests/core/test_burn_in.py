import numpy as np
import pytest
from scipy import stats

from tests.helpers import simulate
from volsim.spec.job import load_job

SLOW = {"omega": 0.001, "alpha": 0.03, "beta": 0.969}


@pytest.mark.parametrize(
    ("model", "settings"),
    [
        ("garch", SLOW),
        ("garch", SLOW | {"beta": 0.97}),
        ("garch", {"ar": 0.9995}),
        ("garch", {"variance": "egarch", "omega": 0, "alpha": 0.1, "beta": 0.9995}),
        ("ms_garch", SLOW | {"omega": [0.001, 0.002]}),
    ],
    ids=str,
)
def test_the_default_is_as_good_as_a_very_long_burn_in(model, settings):
    default, short, long = (
        np.square(simulate(model, 3000, n=50, **settings, **given).y).mean(axis=1)
        for given in ({}, {"burn_in": 500}, {"burn_in": 20_000})
    )
    assert stats.ks_2samp(default, long).pvalue > 1e-3
    assert stats.ks_2samp(short, long).pvalue < 1e-3


def test_garch_innovations_of_an_autoregression_have_one_too():
    shocks = simulate("arima", 1500, n=50, garch_alpha=0.03, garch_beta=0.969).y
    long = simulate("garch", 1500, n=50, burn_in=30_000, **SLOW).y
    assert stats.ks_2samp(shocks.var(axis=1), long.var(axis=1)).pvalue > 1e-3


def test_a_model_that_needs_no_more_has_a_burn_in_of_500():
    assert np.array_equal(*(simulate("garch", 2, beta=0.88, **x).y for x in ({}, {"burn_in": 500})))
    assert not np.array_equal(
        *(simulate("garch", 2, **SLOW, **x).y for x in ({}, {"burn_in": 500}))
    )


def test_common_shocks_stay_common_when_burn_ins_differ():
    process = {"model": "garch", "n": 40, "sweep": {"beta": [0.5, 0.899]}}
    job = {"common_shocks": True, "simulate": process, "estimators": {"a": {"method": "ols"}}}
    quick, slow = (entry.cell.datasets(range(3)).y for entry in load_job(job))
    np.testing.assert_array_equal(np.sign(quick), np.sign(slow))
