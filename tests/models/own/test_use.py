"""A fit of a user's model is a fit like any other, and a model that cannot work says why."""

import pickle
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

import volsim
from tests.helpers import bits, point, run, sp500
from tests.models.own import written
from tests.models.own.written import examples
from volsim.distributions import Bernoulli, Gamma, Normal, Poisson
from volsim.spec.source import bundled_code

PRIORS = {"omega": {"normal": [0, 1]}, "phi": {"beta": [20, 1.5]}, "kappa": {"beta": [2, 20]}}
PRIORS |= {"nu": {"exponential": [0.1]}}
METHODS = {
    "beta_t_egarch.mle": {},
    "beta_t_egarch.bayes": {"priors": PRIORS, "draws": 500, "burn_in": 300},
    "stochastic_volatility.mle": {"fixed": {"phi": 0.95, "sigma": 0.2}},
}


@pytest.fixture
def mine(cli):
    return Path(shutil.copy(bundled_code()["example_models.py"], "mine.py"))


@pytest.mark.parametrize("method", METHODS)
def test_a_stored_fit_goes_on_without_its_file(mine, cli, method):
    y = sp500()[:330]
    fit = volsim.fit(y[:300], f"mine.py:{method}", out="fit", **METHODS[method])
    mine.unlink()
    shutil.rmtree("fit/code")
    updated = fit.update(y[300:])
    for other in (volsim.load("fit"), pickle.loads(pickle.dumps(fit))):
        assert other.paths.equals(fit.paths)
        assert other.forecast(3).equals(fit.forecast(3))
        assert (
            other.simulate(20, 5, shocks="residuals").returns
            == fit.simulate(20, 5, shocks="residuals").returns
        ).all()
        assert other.update(y[300:]).volatility.equals(updated.volatility)
    assert len(updated.volatility) == len(updated.residuals.dropna(subset="value")) == 330
    np.testing.assert_allclose(updated.volatility.estimate[:300], fit.volatility.estimate)
    assert volsim.load("fit").bootstrap(2, workers=0).summary.truth[0] == fit.params.iloc[0]
    assert cli("report", "fit")[0] == 0
    assert "ₜ₊₁ = " in Path("fit/report.html").read_text("utf-8")


def test_given_shocks_are_normal_scores():
    fit = volsim.fit(volsim.simulate(examples.duration), examples.duration.mle)
    omega, alpha, beta, shape = fit.params
    expected = fit.forecasts.query("quantity == 'return'").estimate.iloc[0]
    wait = expected / special.gamma(1 + 1 / shape) * (-np.log(special.ndtr(-1.5))) ** (1 / shape)
    found = fit.simulate(shocks=[[1.5, 1.5]]).returns[0]
    np.testing.assert_allclose(
        found, [wait, wait * (omega + alpha * wait + beta * expected) / expected]
    )


@pytest.mark.parametrize("refit_every", [1, 20])
def test_a_backtest_and_a_ranking_are_those_of_the_built_in_model(refit_every):
    y, rolling = sp500()[:1000], {"window": 900, "refit_every": refit_every}
    theirs = {"method": "garch.mle", "dist": "t", "presample": "unconditional"}
    methods = {"ours": written.garch_t.mle, "theirs": theirs}
    a, b = (
        x.estimate
        for _, x in volsim.fit(y, methods, rolling=rolling).forecasts.groupby("estimator")
    )
    np.testing.assert_allclose(a, b, 1e-3, 1e-5)
    assert volsim.fit(y, methods).compare().aic_difference.max() < 1e-5


def test_a_model_with_hidden_shocks_is_backtested():
    y = volsim.simulate(written.linear, n=130).y
    own = {
        "fixed": {"phi": 0.8, "sigma": 0.5, "noise": 1},
        "rolling": {"window": 100, "refit_every": 30},
    }
    a, b = (
        volsim.fit(y, x.mle, **own).forecasts.query("quantity == 'return'")
        for x in (written.linear, written.kalman)
    )
    np.testing.assert_allclose(a[["estimate", "se"]], b[["estimate", "se"]], atol=0.04)


def test_a_study_scores_forecasts_replays_and_sees_only_edits_of_the_equations(mine):
    process = {"model": "mine.py:poisson_autoregression", "n": 300, "sweep": {"alpha": [0.2, 0.3]}}
    method = {"method": "mine.py:poisson_autoregression.mle"}
    job = {
        "replicates": 40,
        "simulate": process,
        "estimators": {"a": method},
        "forecast": {"paths": 1000},
    }
    results = run(job, "out")
    assert results.summary.query("parameter == 'alpha'").truth.tolist() == [0.2, 0.3]
    assert results.summary.query("parameter == 'forecast_variance_1'").rmse.max() < 0.5
    assert results.replay(3, where={"alpha": 0.2}).identical
    parts, before = sorted(Path("out").rglob("part*.parquet")), bits(results)
    mine.write_text(
        mine.read_text("utf-8").replace("import volsim", "import volsim  # edited\n\n"), "utf-8"
    )
    assert bits(run(job, "out")) == before
    assert sorted(Path("out").rglob("part*.parquet")) == parts
    mine.write_text(mine.read_text("utf-8").replace("Poisson(mean)", "Poisson(mean + 1)"), "utf-8")
    assert bits(run(job, "out")) != before


def test_the_commands_take_a_model(mine, cli):
    sp500()[:300].to_csv("returns.csv")
    code, out, _ = cli("fit", "returns.csv", "--method", "mine.py:beta_t_egarch.mle", "--workers=0")
    assert (code, "yₜ ~ StudentT(nu, 0, exp(levelₜ))" in out) == (0, True)
    assert "kappa" in cli("models", "mine.py:beta_t_egarch")[1]
    assert "particles" in cli("models", "mine.py:stochastic_volatility.bayes")[1]


def branches(t, a=0.0):
    if t.observe(Normal(a)) > 0:
        pass


def stands_still(t, a=0.0):
    t.observe(Normal(t.state("level", first=a)))


def moves_twice(t, a=0.0):
    t.observe(Normal(t.state("level", first=a)))
    t.next(level=a)
    t.next(level=a)


def misspells(t, a=0.0):
    t.next(levl=t.observe(Normal(t.state("level", first=a))))


def looks_ahead(t, a=0.0):
    t.state("level", first=t.observe(Normal(a)))


def has_an_idle_state(t, a=0.0):
    t.next(idle=t.state("idle", first=a) + t.observe(Normal()))


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (branches, r"at line \d+ \(if t.observe.*np.where"),
        (stands_still, r"never moves on the state level that it makes at line \d+ \(t.observe"),
        (moves_twice, r"at line \d+ \(t.next.*moved on already"),
        (misspells, "no state called levl. Did you mean level"),
        (looks_ahead, "can depend only on the parameters"),
        (has_an_idle_state, r"does not use its parameter a \(line \d+\)"),
        (lambda t, a=0.0: None, "observes nothing"),
        (lambda t, a: t.observe(Normal(a)), "needs a number as the default of a"),
        (lambda t, n=0.0: t.observe(Normal(n)), "volsim uses that name itself"),
        (lambda t, a=0.0: t.observe(a), "t.observe takes a distribution"),
        (lambda t, a=0.0: t.observe(Normal(a, -1)), "the sd of Normal must be from 0"),
        (lambda t, a=0.0: t.observe(Normal(a + np.random.rand())), "use t.draw"),
        (lambda t, a=0.0: [t.state(f"s{i}", 0) for i in range(99)], "more than 64 states"),
        (lambda t, a=0.0: [t.observe(Normal(a)) for _ in range(99)], "more than 16 series"),
        (lambda t, a=0.0: sum(a * i for i in range(10**9)), "more than 2,000 operations"),
        (
            lambda t, a=0.0: t.observe(Normal(t.observe(Normal()) < a)),
            "observes 2 series, and the data have 1",
        ),
        (
            lambda t, a=0.0: t.observe(Normal(a < 1)),
            "cannot estimate a, which only sets a threshold",
        ),
    ],
)
def test_a_model_that_cannot_work_says_where(function, words):
    with pytest.raises(volsim.InputError, match=words):
        volsim.fit(np.arange(9.0) % 4, volsim.model(function).mle)


@pytest.mark.parametrize(
    ("law", "bad", "words"),
    [
        (Poisson, 2.5, "is 2.5, and Poisson takes only whole numbers from 0 up"),
        (Gamma, 0, "is 0, and Gamma takes only positive numbers"),
        (Bernoulli, 2, "is 2, and Bernoulli takes only 0 and 1"),
    ],
)
def test_a_value_outside_the_support_is_named_with_its_date(law, bad, words):
    model = volsim.model(lambda t, a=0.5: t.observe(law(a)), bounds={"a": (0, 1)})
    y = pd.Series(
        [1, 1, law is Gamma and 2, 1, 1, 1, bad], pd.date_range("2020-01-01", periods=7), float, "y"
    )
    with pytest.raises(volsim.InputError, match=f'on 2020-01-07, "y" {words}'):
        volsim.fit(y, model.mle)
    with pytest.raises(volsim.InputError, match=f'on 2020-01-07, "y" {words}'):
        volsim.fit(y[:6], model.mle).update(y[6:])
    assert volsim.batch.fit([y, y.shift(fill_value=1)], model.mle).ok.tolist() == [False, True]


def test_bad_settings_and_data_are_named():
    y, method = volsim.simulate(written.autoregression, n=30), written.autoregression.mle
    for call, words in {
        lambda: volsim.fit(y.y, written.linear): "must be named here with .mle or .bayes",
        lambda: volsim.simulate(method): "must be named here without",
        lambda: volsim.simulate(written.linear, phi=2): "phi must be at most 1",
        lambda: volsim.simulate(written.garch_t, beta_1=0.99): "an argument out of its range",
        lambda: volsim.simulate(written.autoregression, x={"rat": 1}): "Did you mean rate",
        lambda: volsim.fit(y.y, written.linear.bayes): "priors is needed for phi, sigma, noise",
        lambda: volsim.fit(y.y, written.linear.mle, fixed={"phi": 2}): "fixed.phi must be at least",
        lambda: volsim.fit(y.y, written.linear.mle, particles=10**7): "particles must be at most",
        lambda: volsim.batch.fit(y.y, method): "needs the regressors rate, and the data have none",
        lambda: volsim.fit(
            y.mask(y.index.to_series() == 4, axis=0), method
        ): "at observation 5, the regressor rate is missing",
    }.items():
        with pytest.raises(volsim.InputError, match=words):
            call()
    negative = volsim.model(lambda t, a=0.0: t.observe(Normal(0, -1 - a * a)))
    assert volsim.fit(y.y, negative.mle).summary.status.tolist() == ["undefined"]


OPERATIONS = [
    lambda a, b: a + b,
    lambda a, b: a * np.tanh(b),
    lambda a, b: np.where(a < b, a / 2, -b),
    lambda a, b: np.sqrt(abs(a) + 1) - special.expit(b),
    lambda a, b: special.gammaln(1 + a * a / (1 + a * a)) + np.floor(b + 0.37) / 9,
]


@given(st.lists(st.sampled_from(OPERATIONS), min_size=1, max_size=3), st.floats(-1, 1))
def test_any_equation_has_the_likelihood_of_a_plain_loop(operations, value):
    def moved(level, y, a):
        for each, other in zip(operations, (y, a, level), strict=False):
            level = each(level, other) / 2
        return level

    @volsim.model
    def any_model(t, a=0.1):
        level = t.state("level", first=a)
        t.next(level=moved(level, t.observe(Normal(level)), a))

    y, level, total = np.sin(np.arange(12.0)), value, 0.0
    for each in y:
        total = total - 0.5 * (np.log(2 * np.pi) + (each - level) ** 2)
        level = moved(level, each, value)
    assert point(volsim.fit(y, any_model.mle, fixed={"a": value})).loglik == pytest.approx(total)


def test_the_names_of_states_and_regressors_stay_text_in_a_report(cli):
    name = "<b>$\\oops$ 'a'"

    @volsim.model
    def odd(t, slope=1.0):
        t.next(**{name: t.observe(Normal(0.5 * t.state(name, first=0) + slope * t.x(name)))})

    fit = volsim.fit(volsim.simulate(odd, n=50), odd.mle, out="fit")
    assert set(fit.paths.quantity) == {name}
    assert cli("report", "fit")[0] == 0
    assert "<b>$" not in Path("fit/report.html").read_text("utf-8")
