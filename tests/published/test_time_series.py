"""The bundled jobs on unit roots and on sampling, against their published figures."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.helpers import bundled


def compared(name, ours, keys):
    """Ours and theirs, for every quantile in that table."""
    published = pd.read_csv(Path(__file__).with_name(f"{name}.csv")).set_index(keys)
    return ours.set_index(keys).loc[published.index, published.columns], published


def test_dickey_fuller(tmp_path):
    summary = bundled("dickey-fuller", tmp_path, "replicates=200000").summary
    ours, theirs = compared("dickey_fuller", summary, ["trend", "n"])
    assert abs(ours - theirs).max(axis=None) <= 0.05


def test_engle_granger(tmp_path):
    summary = bundled(
        "engle-granger", tmp_path, "replicates=20000", "estimators.eg.drift=false"
    ).summary
    summary["regressors"] = summary.dimension - 1
    ours, theirs = compared("engle_granger", summary, ["regressors", "drift"])
    assert abs(ours - theirs).max(axis=None) <= 0.12


def test_johansen(tmp_path):
    summary = bundled(
        "johansen", tmp_path, "replicates=20000", "estimators.johansen.drift=false"
    ).summary
    summary = summary.assign(
        statistic=summary.parameter.str.removesuffix("_0"), random_walks=summary.dimension
    )
    ours, theirs = compared("johansen", summary, ["statistic", "random_walks", "drift"])
    assert (abs(ours - theirs) <= np.maximum(0.06 * theirs, 0.7)).all(axis=None)


def test_the_acceptance_of_an_independence_chain(tmp_path):
    """The notes' figures are from 10⁷ draws, and these from a tenth as many."""
    cheap = [f"estimators.{label}.proposal_sd=1" for label in ("rejection", "resampling")]
    summary = bundled("sampling-methods", tmp_path, "replicates=1000", *cheap).summary
    rates = summary[summary.parameter == "acceptance"].set_index(
        ["estimator", "proposal_mean", "proposal_sd"]
    )
    published = {(0, 1.5): 74.89, (0, 2): 59.04, (1, 1): 47.98, (2, 2): 33.78, (3, 3): 24.31}
    for proposal, percent in published.items():
        row = rates.loc["metropolis", *proposal]
        assert row["mean"] == pytest.approx(
            percent / 100, abs=4 * np.sqrt(1.1) * row.mean_mcse + 5e-5
        )
    assert rates.loc["rejection"].failed.tolist() == [0, 1000, 1000, 1000]


def test_the_bias_of_an_autoregression_is_kendalls(tmp_path):
    summary = bundled(
        "ar1-bias", tmp_path, "simulate.n=200", "simulate.sweep.ar=[-0.5, 0, 0.5]"
    ).summary
    rows = summary.query("estimator == 'ols' and parameter == 'ar_1'")
    assert (abs(rows.bias + (1 + 3 * rows.ar) / 200) < 4.5 * rows.bias_mcse).all()
    assert not summary.failed.any()
