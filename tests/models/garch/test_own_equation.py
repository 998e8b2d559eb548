"""@volsim.variance: a user's equation, from tracing it to simulating from its fit."""

import inspect
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import volsim
from tests.helpers import bits, calibration, point, run, simulate, sp500
from tests.models.garch import own_equations as own
from tests.models.garch import plain
from tests.models.garch.peer import GJR
from tests.real_series import returns
from volsim.core.settings import build
from volsim.models.registry import METHODS
from volsim.spec.source import plain as as_settings


def formula_of(function):
    settings = as_settings({"variance": volsim.variance(function)})
    return build(METHODS["garch.mle"], settings, "").variance.formula


# Each keeps its values finite and moderate.
OPERATIONS = [
    lambda a, b: a - 0.5 * b,
    lambda a, b: -a * b / (1 + b**2),
    lambda a, b: np.log(2 + abs(a) ** 1.3) + np.sqrt(abs(b)),
    lambda a, b: np.exp(-np.square(a)) * 2.0 ** np.tanh(b),
    lambda a, b: (1 + abs(a)) ** np.clip(b, -1, 1),
    lambda a, b: np.maximum(a, 0) - np.minimum(0.2, b),
    lambda a, b: np.where(a == 0, b, a + 1),
    lambda a, b: np.where(a != b, 1, b),
    lambda a, b: np.where((a <= b) & (b > 0), a, -b),
    lambda a, b: np.where((a >= 0) | (b < a), 0.3, b),
    lambda a, b: (a < 0) * b + np.sign(b),
    lambda a, b: np.where(a > 0.1, np.log(a), b),
]


@given(st.lists(st.tuples(*map(st.integers, (0, -5, -5), (11, 4, 4))), min_size=1, max_size=6))
def test_any_equation_compiles_to_what_it_gives_on_floats(recipe):
    def equation(h, u, weight=0.5):
        known = [weight, h, u]
        for operation, i, j in recipe:
            known.append(OPERATIONS[operation](known[i % len(known)], known[j % len(known)]))
        return weight * known[-1]

    formula, (h, u) = formula_of(equation), np.meshgrid([0.7, 1.9], [-1.1, 0.0, 0.7, 2.3])
    with np.errstate(all="ignore"):
        expected = equation(h, u, -0.4)
    np.testing.assert_allclose(formula.at({"weight": -0.4}, h, u), expected, 1e-11, 1e-13)


def test_the_decorated_function_still_works_on_floats():
    assert own.ngarch(4.0, -1.0, omega=0.1) == pytest.approx(0.1 + 0.08 * 4 + 0.85 * 4)


@pytest.mark.parametrize("series", ["sp500", "dm", "DAX"])
@pytest.mark.parametrize(
    ("name", "more"), [("gjr", {}), ("gjr", {"dist": "t", "ar_lags": 1, "in_mean": True})], ids=str
)
def test_gjr_as_a_users_equation_is_the_built_in_one(series, name, more):
    y = returns()[series]
    ours, theirs = (volsim.fit(y, "garch.mle", variance=x, **more) for x in (own.gjr, name))
    expected = theirs.summary.set_index("parameter").rename(lambda x: x.removesuffix("_1"))
    found = ours.summary.set_index("parameter").rename(lambda x: x.removesuffix("_1"))
    expected = expected.loc[found.index]
    np.testing.assert_allclose(found.estimate, expected.estimate, 1e-4, 1e-6)
    np.testing.assert_allclose(found.se, expected.se, 5e-3)
    np.testing.assert_allclose(ours.volatility.estimate, theirs.volatility.estimate, 1e-4)
    one, other = (x.forecasts.query("step == 1").estimate for x in (ours, theirs))
    np.testing.assert_allclose(one, other, 1e-4)


def looped(function):
    def variances(p, u, before):
        values = {x: p[x] for x in list(inspect.signature(function).parameters)[2:]}
        h = [np.mean([function(before, x * np.sqrt(before), **values) for x in (1, -1)])]
        for x in u:
            h.append(function(h[-1], x, **values))
        return np.array(h, float)

    return variances


@pytest.mark.parametrize(
    ("function", "dist", "scale"),
    [(own.ngarch, "skew_t", 1), (own.score_driven, "t", 1), (own.egarch, "normal", 0.01)],
    ids=["ngarch", "score-driven", "egarch"],
)
def test_it_sees_the_users_units_and_ends_at_the_maximum_of_a_plain_loop(function, dist, scale):
    y = scale * sp500().to_numpy()[:1500]
    fit = volsim.fit(y, "garch.mle", variance=function, dist=dist, presample="sample")
    p, se = fit.params.to_dict(), point(fit, "se")
    each, h = plain.log_densities(looped(function), p, y)
    assert each.sum() == pytest.approx(point(fit).loglik, abs=1e-7)
    np.testing.assert_allclose(fit.volatility.estimate, np.sqrt(h[:-1]), 1e-9)
    for name in p:
        for step in (-0.02, 0.02):
            moved = p | {name: p[name] + step * se[name]}
            assert plain.log_densities(looped(function), moved, y)[0].sum() < each.sum()


@pytest.mark.parametrize("scale", [1e-2, 1e3])
def test_starting_values_in_the_wrong_units_still_reach_the_maximum(scale):
    usual, other = (volsim.fit(sp500() * x, "garch.mle", variance=own.ngarch) for x in (1, scale))
    np.testing.assert_allclose(other.params, usual.params * [scale, scale**2, 1, 1, 1], 1e-4)


def test_as_a_process_it_gives_the_data_of_the_built_in_one():
    values = {x: GJR[x] for x in ("omega", "alpha", "gamma", "beta")}
    ours, theirs = (
        simulate("garch", 3, **as_settings(values | {"variance": x})).y for x in (own.gjr, "gjr")
    )
    np.testing.assert_allclose(ours, theirs, 1e-9)


def test_its_parameters_are_swept_and_give_the_truth_which_is_covered(tmp_path):
    process = {"model": "garch", "n": 4000, "variance": own.ngarch, "beta": 0.8}
    job = {
        "replicates": 500,
        "simulate": process | {"sweep": {"theta": [0.0, 0.9]}},
        "estimators": {"a": {"method": "garch.mle", "variance": own.ngarch}},
    }
    summary = run(job, tmp_path).summary.dropna(subset="truth")
    assert summary.truth.tolist() == [0, 0.05, 0.08, 0, 0.8, 0, 0.05, 0.08, 0.9, 0.8]
    assert not summary.failed.any()
    assert (abs(summary.coverage - 0.95) < 4 * np.sqrt(0.95 * 0.05 / 500)).all()


def test_a_negative_variance_fails_that_replicate_with_its_reason(tmp_path):
    job = {
        "replicates": 64,
        "simulate": {"model": "garch", "n": 200, "variance": own.risky, "slope": -0.36},
        "estimators": {"a": {"method": "garch.mle"}},
    }
    statuses = run(job, tmp_path).query("SELECT DISTINCT status FROM estimates").status
    assert sorted(x.partition(":")[0] for x in statuses) == ["negative_variance", "ok"]
    held = {"omega": 0.1, "alpha": 0.0, "slope": -0.5, "beta": 0.5}
    fit = volsim.fit(sp500(), "garch.mle", variance=own.risky, fixed=held)
    assert set(fit.summary.status) == {"negative_variance"}


def test_scenarios_and_forecasts_say_where_the_variance_went_negative(caplog):
    held = {"const": 0, "omega": 0.1, "alpha": 0.02, "slope": -0.4, "beta": 0.8}
    fit = volsim.fit(-abs(sp500()[:300]), "garch.mle", variance=own.risky, fixed=held, horizon=50)
    assert fit.forecasts.query("step == 50").estimate.isna().all()
    assert "has no forecasts from step" in caplog.text
    paths = fit.simulate(paths=1000, horizon=50)
    assert f"in {np.isnan(paths.returns[:, -1]).sum()} of 1,000 paths" in paths.notes[0]


PRIORS = {"omega": {"gamma": [4, 10]}, "alpha": {"beta": [2, 12]}, "beta": {"beta": [6, 6]}}
PRIORS |= {"theta": {"normal": [0.3, 0.3]}}


def test_given_priors_its_posterior_is_calibrated(tmp_path):
    long = {"burn_in": 1000, "draws": 600, "thin": 3}
    summary = calibration(tmp_path, "garch.bayes", n=50, variance=own.ngarch, priors=PRIORS, **long)
    assert summary.passed.all(), summary.p_value
    assert {"omega", "alpha", "theta", "beta"} <= set(summary.index)
    with pytest.raises(volsim.InputError, match="priors is needed for omega"):
        volsim.fit(sp500(), "garch.bayes", variance=own.ngarch)


SOURCE = """
import numpy as np
import volsim

@volsim.variance(bounds={"omega": (0, None), "alpha": (0, 1), "beta": (0, 1)})
def mine(h, u, omega=0.1, alpha=0.1, beta=0.8):
    return omega + alpha * u**2 + beta * h
"""
JOB = """
replicates = 20
simulate = { model = "garch", n = 300 }
estimators.usual.method = "garch.mle"
estimators.mine = { method = "garch.mle", variance = "mine.py:mine" }
"""


def test_an_edit_replaces_its_results_and_keeps_the_others(cli):
    def results_with(source):
        Path("mine.py").write_text(source)
        status, _, said = cli("run", "job.toml", "--workers=0", "--out=out")
        assert status == 0
        return said, *(bits(volsim.load("out"), f"estimator = '{x}'") for x in ("usual", "mine"))

    Path("job.toml").write_text(JOB)
    _, usual, mine = results_with(SOURCE)
    said, *same = results_with(SOURCE + "# A comment is no edit.")
    assert (same, "replace" in said) == ([usual, mine], False)
    said, kept, changed = results_with(SOURCE.replace("u**2", "abs(u) ** 1.9"))
    assert (kept, changed[0]) == (usual, mine[0])
    assert changed != mine
    assert "20 replicates to compute" in said
    assert cli("replay", "out", "--replicate=3", "--estimator=mine")[2].endswith("bit for bit.\n")


def test_a_stored_fit_goes_on_without_the_file(cli):
    Path("mine.py").write_text(SOURCE)
    y = sp500()[:900]
    volsim.fit(y[:800], "garch.mle", variance="mine.py:mine", out="out")
    Path("mine.py").unlink()
    ours, theirs = volsim.load("out"), volsim.fit(y[:800], "garch.mle")
    np.testing.assert_allclose(*(x.simulate(100, 5).returns for x in (ours, theirs)), 1e-3, 1e-5)
    np.testing.assert_allclose(
        *(x.update(y[800:]).volatility.estimate for x in (ours, theirs)), 1e-4
    )
    boot = ours.bootstrap(replicates=32, workers=0).summary.set_index("parameter")
    assert boot.truth.dropna().to_dict() == ours.params.to_dict()
    assert not boot.failed.any()


def test_a_rolling_fit_forecasts_as_the_built_in_equation_does(tmp_path):
    sp500()[:1040].to_csv(tmp_path / "data.csv")
    job = {
        "data": {"path": str(tmp_path / "data.csv")},
        "rolling": {"window": 1000, "horizon": 1, "refit_every": 10},
        "estimators": {
            name: {"method": "garch.mle", "variance": x}
            for name, x in (("ours", own.gjr), ("theirs", "gjr"))
        },
    }
    found = run(job, tmp_path / "out").forecasts.query("quantity == 'variance'")
    ours, theirs = (found[found.estimator == x].estimate for x in ("ours", "theirs"))
    assert len(ours) >= 39
    np.testing.assert_allclose(ours, theirs, 1e-4)


def with_an_if(h, u, a=0.1):
    if u < 0:
        return h + a
    return h


def with_a_memory(h, u, a=0.1):
    return h + a * np.random.random()


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (with_an_if, r"at line \d+ \(if u < 0:\): if, and, .* np.where"),
        (lambda h, u, a=0.1: max(h, a), "np.maximum"),
        (lambda h, u, a=0.1: math.sqrt(h) * a, "the math module.* np.sqrt"),
        (lambda h, u, a=0.1: np.sin(u) * a, "sin is not supported"),
        (lambda h, u, a=0.1: [h, a], "type list is not one number"),
        (lambda h, u, a=0.1: None, "returns nothing"),
        (lambda h, u, a=0.1: h[0], "stops at line .* TypeError"),
        (lambda h, u, a=0.1, b=0.2: a * h, "does not use its parameter b"),
        (lambda h, u, a: a * h, "needs a number as the default of a"),
        (lambda h: h, "needs two first arguments"),
        (lambda h, u, const=0.1: const * h, "parameter const .* Rename it"),
        (lambda h, u, nu=5: nu * h, "which has no nu"),
        (lambda h, u, a=0.1: sum(a * h + i for i in range(3000)), "more than 2,000 operations"),
        (with_a_memory, "once compiled"),
    ],
)
def test_what_cannot_be_traced_gets_its_line_and_a_remedy(function, words):
    with pytest.raises(volsim.InputError, match=words):
        volsim.fit(sp500(), "garch.mle", variance=volsim.variance(function))


@pytest.mark.parametrize(
    ("bounds", "words"),
    [
        ({"b": (0, 1)}, "bounds for b, which is not one of its parameters"),
        ({"a": 0}, r"Write them as \(0, 1\)"),
        ({"a": (0.5, None)}, "not within its bounds"),
        ([(0, 1)], "as a dict"),
    ],
)
def test_bad_bounds(bounds, words):
    with pytest.raises(volsim.InputError, match=words):
        volsim.simulate("garch", variance=volsim.variance(bounds=bounds)(lambda h, u, a=0.1: a))


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"variance": with_an_if}, "not decorated with @volsim.variance"),
        ({"variance": own.ngarch, "gamma": 0.1}, "gamma is not a parameter of ngarch"),
        ({"variance": own.ngarch, "alpha": 2}, "outside its bounds"),
        ({"variance": own.ngarch, "theta": "big"}, "must be a finite number"),
        ({"variance": own.ngarch, "arch_lags": 2}, "arch_lags must be 1"),
    ],
)
def test_bad_settings(settings, words):
    with pytest.raises(volsim.InputError, match=words):
        volsim.simulate("garch", **settings)
