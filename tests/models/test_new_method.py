"""A new method, with forecasts and a table of its own, is one module and one registration."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import volsim
from tests.helpers import python

REGISTERED = """
from tests.models.drift import Drift
from volsim.models import registry
registry.register(Drift)
from tests.models.test_new_method import use
use({out!r})
"""


def use(out):
    y = pd.Series(np.random.default_rng(1).normal(1, 2, 300), pd.date_range("2020", periods=300))
    mean, sd = y[:290].mean(), y[:290].std(ddof=0)
    for fit in (volsim.fit(y[:290], "drift"), volsim.fit(y[:290], "drift", out=out)):
        np.testing.assert_allclose(fit.params, [mean, sd])
        assert (fit.cusum.date == y.index[:290]).all()
        assert fit.query("SELECT count(*) AS n FROM cusum").n[0] == 290
        np.testing.assert_allclose(fit.update(y[290:]).cusum.value, ((y - mean) / sd).cumsum())
        risk = fit.forecasts.query("quantity == 'value_at_risk' and probability == 0.05").iloc[0]
        assert risk.estimate == pytest.approx(-stats.norm(mean, sd).ppf(0.05), abs=4 * risk.mcse)
    assert volsim.fit(y, "drift", rolling={"window": 280}).summary.windows.max() == 20
    print("passed")


def test_it_is_fitted_stored_queried_updated_and_backtested(tmp_path):
    code = REGISTERED.format(out=str(tmp_path / "out"))
    assert python(code, cwd=Path(__file__).parents[2]) == "passed\n"
