"""The bundled jobs whose methods are written as a user's would be, against their theory."""

import numpy as np

from tests.helpers import bundled


def test_the_wild_bootstrap_keeps_its_size_where_the_usual_test_does_not(tmp_path):
    summary = bundled("wild-bootstrap", tmp_path, "replicates=1500").summary
    wild, usual = (
        summary.query("estimator == @x").set_index("later_sd") for x in ("wild", "usual")
    )
    assert (abs(wild.rejection - 0.05) < 4 * np.sqrt(0.05 * 0.95 / 1500)).all()
    sd = np.where(np.arange(100) < 20, 1, 0.2)
    y = (sd * np.random.default_rng(0).normal(size=(20_000, 100))).cumsum(axis=1)
    x, d = (each - each.mean(axis=1, keepdims=True) for each in (y[:, :-1], np.diff(y)))
    r = (x * d).sum(axis=1) / np.sqrt((x * x).sum(axis=1) * (d * d).sum(axis=1))
    size = np.mean(r * np.sqrt(97 / (1 - r * r)) < -2.8621)
    assert abs(usual.rejection[0.2] - size) < 4 * usual.rejection_mcse[0.2] < size / 5


def test_the_within_estimator_has_nickells_bias(tmp_path):
    summary = bundled("nickell-bias", tmp_path, "replicates=300", "simulate.units=2000").summary
    limits = summary.query("parameter == 'limit'").set_index(["periods", "rho"])
    assert (abs(limits.bias) < 4 * limits.bias_mcse).all()
    np.testing.assert_allclose(limits.truth.xs(0, level="rho"), -1 / np.array([3, 5, 10, 20]))
    np.testing.assert_allclose(limits.truth[10, 0.5] - 0.5, -0.162, atol=5e-4)


def test_the_pre_test_forecasts_like_the_model_that_it_mostly_chooses(tmp_path):
    results = bundled("pre-test", tmp_path, "replicates=1500", "simulate.sweep.c=[0, 50]")
    rows = results.summary.query("parameter == 'forecast_return_5'").set_index(["c", "estimator"])
    mean_squares = {(0, "differences"): 5, (50, "differences"): 2 * (1 - 0.5**5) / 0.75}
    mean_squares[50, "levels"] = (1 - 0.5**10) / 0.75 + 4 / 100  # with the error of the mean
    for cell, expected in mean_squares.items():
        assert abs(rows.rmse[cell] - np.sqrt(expected)) < 4 * rows.rmse_mcse[cell]
    assert rows.rmse[0, "differences"] < rows.rmse[0, "pre_test"] < rows.rmse[0, "levels"]
    assert abs(rows.rmse[50, "pre_test"] / rows.rmse[50, "levels"] - 1) < 1e-3
