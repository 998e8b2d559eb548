"""A study, a fit and a backtest each have only what applies, and each survives pickling."""

import pickle

import pandas as pd
import pytest

import volsim
from tests.helpers import python, sp500

Y = sp500()[:600]
JOB = {"replicates": 20, "simulate": {"model": "arima"}, "estimators": {"a": {"method": "adf"}}}


@volsim.estimator(parameters=["mean"])
def mine(data):
    return data.y.mean()


MADE = {
    "a fit": lambda **out: volsim.fit(Y, "garch.mle", sweep={"dist": ["normal", "t"]}, **out),
    "a posterior": lambda **out: volsim.fit(Y, "garch.bayes", burn_in=50, draws=100, **out),
    "a series that fails": lambda **out: volsim.fit(
        pd.DataFrame({"good": Y, "stuck": Y.where(Y > 2.5, 0.0)}), "garch.mle", dist="t", **out
    ),
    "a user's method": lambda **out: volsim.fit(Y, mine, **out),
    "an update": lambda **out: volsim.fit(Y[:500], "garch.mle").update(Y[500:], **out),
    "a backtest": lambda **out: volsim.fit(Y, "garch.mle", rolling={"window": 570}, **out),
    "a bootstrap": lambda **out: volsim.fit(Y, "garch.mle").bootstrap(20, **out),
}


def test_each_kind_has_only_what_applies(tmp_path):
    study = volsim.run(JOB, tmp_path / "study", workers=0, progress=False)
    fit, backtest = (MADE[name](out=tmp_path / name) for name in ("a fit", "a backtest"))
    kinds = [volsim.Study, volsim.Fit, volsim.Backtest]
    assert [type(each) for each in (study, fit, backtest)] == kinds
    assert [type(volsim.load(tmp_path / x)) for x in ("study", "a fit", "a backtest")] == kinds
    assert (type(fit.select(dist="t")), type(backtest.select(estimator="garch.mle"))) == (
        *kinds[1:],
    )
    assert all(issubclass(kind, volsim.Results) for kind in kinds)
    assert [hasattr(x, "forecasts") for x in (study, fit, backtest)] == [False, True, True]
    assert [hasattr(x, "params") for x in (study, fit, backtest)] == [False, True, False]


@pytest.mark.parametrize("is_stored", [False, True])
@pytest.mark.parametrize("name", MADE)
def test_results_survive_pickling_before_and_after_use(name, is_stored, tmp_path):
    results = MADE[name](**{"out": tmp_path / "out"} if is_stored else {})
    fresh = pickle.dumps(results)
    tables = ["summary", "estimates", *(["forecasts"] if hasattr(results, "forecasts") else [])]
    expected, printed = [getattr(results, table) for table in tables], str(results)
    for copy in map(pickle.loads, (fresh, pickle.dumps(results))):
        assert (type(copy), copy.notes, str(copy)) == (type(results), results.notes, printed)
        for table, frame in zip(tables, expected, strict=True):
            pd.testing.assert_frame_equal(getattr(copy, table), frame, check_exact=True)


def test_a_fit_goes_on_in_another_process(tmp_path):
    (file := tmp_path / "fit.pickle").write_bytes(pickle.dumps(fit := volsim.fit(Y, "garch.mle")))
    code = "import pickle, sys; fit = pickle.load(open(sys.argv[1], 'rb'))\n"
    code += "print(fit.simulate(100, 3).returns.sum())"
    assert float(python(code, file)) == fit.simulate(100, 3).returns.sum()


def test_the_commands_that_go_on_from_a_fit_refuse_a_backtest(cli):
    MADE["a backtest"](out="rolled")
    status, _, said = cli("forecast", "rolled")
    assert (status, "without [rolling]" in said) == (2, True)


@pytest.mark.parametrize("zone", [None, "Asia/Tokyo"])
def test_a_fits_tables_are_what_arrow_would_make_of_them_and_can_be_changed(zone):
    y = volsim.simulate("garch", n=300).y.set_axis(pd.date_range("2020", periods=300, tz=zone))
    fit = volsim.fit(y, "garch.bayes", draws=200, burn_in=100)
    for name in ("volatility", "residuals", "residual_tests", "draws", "diagnostics", "regimes"):
        expected = fit._snapshot.fits.table(name).to_pandas()
        pd.testing.assert_frame_equal(getattr(fit, name), expected, check_exact=True)
    fit.volatility.loc[0, "estimate"] = 0.0
    fit.params.index.name = "mine"
    assert volsim.fit(y, "garch.bayes", draws=200, burn_in=100).params.index.name == "parameter"


def test_a_repeated_call_sees_an_edit_of_a_file_that_its_settings_name(tmp_path):
    y, found = volsim.simulate("garch", n=300).y, []
    for value in (1.0, 2.0):
        (tmp_path / "own.py").write_text(
            f"import volsim\n@volsim.estimator\ndef f(data): return {value}"
        )
        found += volsim.fit(y, f"{tmp_path / 'own.py'}:f").params.tolist()
    assert found == [1.0, 2.0]
