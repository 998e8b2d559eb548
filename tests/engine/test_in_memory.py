"""What makes one fit quick must not change what it gives."""

import copy
import pickle

import numpy as np
import pandas as pd
import pytest

import volsim
from tests.helpers import simulate
from volsim.core.batch import Layout
from volsim.models.registry import METHODS


@pytest.mark.parametrize("settings", [{}, {"sweep": {"arch_lags": [1, 2]}}])
def test_the_summary_in_memory_is_the_stored_one(tmp_path, settings):
    calm = np.random.default_rng(0).normal(size=300)
    data = pd.DataFrame({"a": simulate("garch", 1, n=300).y[0], "calm": calm, "flat": 1.0})
    here, stored = (volsim.fit(data, "garch.mle", out=x, **settings) for x in (None, tmp_path))
    assert set(stored.summary.status) == {"ok", "bad_data"}
    assert stored.summary.parameter_warning.notna().any()
    pd.testing.assert_frame_equal(here.summary, stored.summary, check_exact=True)
    assert here.notes == stored.notes


def test_changing_one_summary_leaves_the_next_alone():
    y = simulate("garch", 1, n=300).y[0]
    first = volsim.fit(y, "garch.mle").summary
    before = first.copy()
    first.loc[0, ["parameter", "status"]], first.columns.name = "changed", "changed"
    pd.testing.assert_frame_equal(volsim.fit(y, "garch.mle").summary, before)


def test_changing_one_table_leaves_the_next_alone():
    y = volsim.simulate("garch", n=300).y
    table = volsim.fit(y, "garch.mle").volatility
    before = table.copy()
    table.loc[0, ["series", "t", "estimate", "se"]] = "other", 7, 3.0, 1.0
    assert table["median"].isna().all()
    assert volsim.fit(y, "garch.mle").volatility.equals(before)


def test_what_a_method_remembers_depends_on_the_columns_and_is_not_copied():
    method = METHODS["garch.mle"]()
    assert method.model_parameters(Layout(99)) == ["const", "omega", "alpha_1", "beta_1"]
    assert "x_2" in method.model_parameters(Layout(99, 2))
    assert "nu" in method.model_copy(update={"dist": "t"}).model_parameters(Layout(99))
    assert pickle.loads(pickle.dumps(method)) == copy.deepcopy(method) == METHODS["garch.mle"]()
