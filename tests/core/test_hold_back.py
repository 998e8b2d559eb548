import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.api import VAR

import volsim
from tests.helpers import point, run, simulate, sp500
from tests.models.garch.peer import peer

Y = sp500().to_numpy()[:400]
PAIR = pd.DataFrame(simulate("garch", 2, n=200).y.T)
PROPER = {"sigma2": {"inverse_gamma": [2, 1]}, "const": {"normal": [0, 1]}}


def names_hold_back(results):
    return [note for note in results.notes if "hold_back" in note]


def test_bic_chooses_no_lags_for_white_noise_in_any_units():
    table = pd.DataFrame(simulate("garch", 10, n=500).y.T)
    for scale in (0.01, 100):
        fit = volsim.fit(scale * table, "garch.mle", hold_back=5, sweep={"ar_lags": [0, 5]})
        bic = fit.summary.query("parameter == 'bic'").pivot(index="series", columns="ar_lags")
        assert (bic.estimate[0] < bic.estimate[5]).all()
        assert not names_hold_back(fit)


def test_the_likelihood_is_that_of_arch_with_the_same_hold_back():
    fit = volsim.fit(Y, "garch.mle", ar_lags=1, hold_back=7, presample="backcast")
    model = peer(Y, ar_lags=1)
    theirs = type(model)(Y, lags=1, hold_back=7, volatility=model.volatility, rescale=False)
    assert point(fit).loglik == pytest.approx(theirs.fix(point(fit)[:5]).loglikelihood, abs=1e-6)
    assert fit.volatility.t.tolist() == fit.residuals.t.tolist() == list(range(8, 401))


def test_a_vars_likelihood_starts_there_whatever_lags_are_chosen():
    fit = volsim.fit(PAIR, "var.ols", lags=3, criterion="bic", hold_back=4)
    lags = int(point(fit).lags)
    assert lags < 3
    assert point(fit).loglik == pytest.approx(VAR(PAIR.to_numpy()[4 - lags :]).fit(lags).llf)


@pytest.mark.parametrize(
    ("data", "method", "settings", "sweep", "needed"),
    [
        (Y, "garch.mle", {}, {"ar_lags": [0, 2]}, 2),
        (Y, "swarch.mle", {"starts": 2, "arch_lags": 0, "mean": False}, {"ar_lags": [0, 1]}, 1),
        (Y, "ms_garch.mle", {"starts": 2}, {"ar_lags": [0, 1]}, 2),
        (Y, "arima.mle", {}, {"d": [0, 1]}, 1),
        (PAIR, "var.ols", {}, {"lags": [1, 3]}, 3),
        (PAIR.cumsum(), "vecm.johansen", {}, {"lags": [0, 2]}, 3),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_a_comparison_is_free_of_units(data, method, settings, sweep, needed):
    fits = [volsim.fit(data * c, method, sweep=sweep, **settings) for c in (1, 64)]
    usual, scaled = (fit.compare().sort_values(list(sweep)) for fit in fits)
    assert (usual.hold_back == needed).all()
    np.testing.assert_allclose(usual.bic_difference, scaled.bic_difference, atol=1e-5)
    assert not names_hold_back(fits[0])


def test_unequal_samples_that_are_given_or_are_in_a_study_are_warned_of(tmp_path):
    cases = {"cases": [{"hold_back": 1}, {"hold_back": 2}]}
    assert names_hold_back(volsim.fit(Y, "linear.bayes", draws=200, priors=PROPER, sweep=cases))
    estimators = {"a": {"method": "garch.mle", "ar_lags": 2}, "b": {"method": "arima.mle"}}
    job = {"replicates": 2, "simulate": {"model": "garch", "n": 99}, "estimators": estimators}
    assert "of a and b" in names_hold_back(run(job, tmp_path / "study"))[0]
    sp500()[:400].to_csv(tmp_path / "y.csv")
    data = {"path": str(tmp_path / "y.csv"), "sweep": {"end_date": ["1999", "2000"]}}
    job = {"data": data, "estimators": {"a": {"method": "garch.mle"}}}
    assert "different samples" in names_hold_back(run(job, tmp_path / "fit"))[0]


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"ar_lags": 3, "hold_back": 2}, "must be at least 3"),
        ({"hold_back": 400}, "leaves too few"),
    ],
)
def test_bad_hold_backs(settings, words):
    with pytest.raises(volsim.InputError, match=words):
        volsim.fit(Y, "garch.mle", **settings)
