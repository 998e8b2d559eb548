"""A study's design: derived settings, [forecast] and [solve], and how their results are read."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import volsim
from tests.helpers import bits, computed, run
from volsim.core.forecasting import Forecaster
from volsim.core.mcmc import Mcmc
from volsim.models.registry import METHODS
from volsim.spec.formulas import Formulas
from volsim.spec.job import load_job
from volsim.study.solving import Point, Solve

ADF = {"adf": {"method": "adf", "lags": 0}}


def study(process, estimators=ADF, **header):
    return {"simulate": process, "estimators": estimators, **header}


def local_to_unity(**more):
    sweep = {"n": [50, 100], "c": [0, 5, 10]}
    return {"model": "arima", "sweep": sweep, "derive": {"ar": "1 - c / n"}} | more


def test_a_derived_cell_is_the_cell_that_is_typed_out(tmp_path):
    derived = run(study(local_to_unity(), replicates=50), tmp_path / "a")
    typed = run(study({"model": "arima", "n": 100, "ar": 0.95}, replicates=50), tmp_path / "b")
    assert list(derived.summary)[:3] == ["n", "c", "estimator"]
    own = derived.estimates.query("n == 100 and c == 5")
    assert own.estimate.tolist() == typed.estimates.estimate.tolist()
    assert bits(run(tmp_path / "a/job.toml", tmp_path / "c")) == bits(derived)
    assert volsim.load(tmp_path / "a").replay(3, where={"n": 50, "c": 10}).identical
    run(study(local_to_unity(sweep={"n": [50], "c": [5, 7]}), replicates=50), tmp_path / "a")
    assert computed(tmp_path / "a") == 50


def test_an_estimators_formula_can_use_the_process():
    schwert = {"method": "adf", "k": 4, "derive": {"lags": "floor(k * (n / 100) ^ 0.25) + c / 5"}}
    lags = [x.cell.estimator.lags for x in load_job(study(local_to_unity(), {"a": schwert}))]
    assert lags == [3, 4, 5, 4, 5, 6]


def test_formulas_fill_lists_and_use_each_other_and_defaults():
    derive = {"ar": ["2 * r * cos(pi / 3)", "-r^2"], "r": "exp(-20 / n)"}
    (cell,) = load_job(study({"model": "arima", "derive": derive})).cells()
    assert cell.process.ar == pytest.approx([math.exp(-0.1), -math.exp(-0.2)], rel=1e-14)


def test_set_replaces_a_formula_and_a_formula_replaces_a_value():
    plain = study({"model": "arima", "ar": 0.5})
    (cell,) = load_job(plain, ['simulate.derive.ar="1 - 20 / n"']).cells()
    (again,) = load_job(
        study({"model": "arima", "derive": {"ar": "1"}}), ["simulate.ar=0.9"]
    ).cells()
    assert cell == again


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"derive": {"ar": "1 - k / n"}}, "derive.ar uses k, which is not set or swept"),
        ({"derive": {"ar": "__import__('os').getcwd()"}}, "is no formula"),
        ({"derive": {"ar": "c.real"}}, "is no formula"),
        ({"derive": {"ar": "1 -"}}, "is no formula"),
        ({"derive": {"ar": "sqrt(c, n)"}}, "is no formula"),
        ({"derive": {"ar": "1 / c"}}, "has no finite value at c = 0"),
        ({"derive": {"ar": "c + 9 ^ 9 ^ 9"}}, "has no finite value"),
        ({"derive": {"ar": "c + ma", "ma": "ar"}}, "depends on itself"),
        ({"derive": {"ar": "c" + " + 1" * 200}}, "The limit is 500"),
        ({"derive": {"ar": "0.5"}}, "c is not a setting"),
        ({"derive": {"ra": "c"}}, "ra is not a setting"),
        ({"derive": "1 - c / n"}, "must be a table"),
        ({"ar": 0.5}, "ar is both derived and set"),
    ],
)
def test_a_bad_formula_is_refused(changes, words):
    with pytest.raises(volsim.InputError, match=words):
        load_job(study(local_to_unity(**changes)))


@given(
    st.lists(st.sampled_from([*"ab0127+-*/^(),. %", "log(", "min(", "floor(", "**"]), max_size=12)
)
def test_any_text_gives_a_finite_number_or_an_error(parts):
    try:
        (found,) = Formulas({"x": "".join(parts)}, {"a": 2, "b": -0.5}, "").values().values()
    except volsim.InputError:
        return
    assert math.isfinite(found)


def test_forecasts_at_the_true_parameters_have_their_theoretical_scores(tmp_path):
    fixed = {"const": 0, "omega": 0.1, "alpha_1": 0.2, "beta_1": 0.7}
    process = {"model": "garch", "n": 200, "omega": 0.1, "alpha": 0.2, "beta": 0.7}
    job = study(process, {"a": {"method": "garch.mle", "fixed": fixed}}, replicates=3000)
    results = run(
        job | {"forecast": {"horizon": 2, "paths": 2000, "tail_probabilities": 0.1}}, tmp_path
    )
    rows = results.summary.set_index("parameter")
    assert rows.rmse["forecast_variance_1"] < 1e-12
    for name in ("return_1", "return_2", "variance_2", "hit_rate_10_1", "hit_rate_10_2"):
        assert abs(rows.bias[f"forecast_{name}"]) < 4 * rows.bias_mcse[f"forecast_{name}"]
    assert rows.truth["forecast_hit_rate_10_2"] == 0.1
    for name in ("return_1", "return_2", "variance_2"):
        assert abs(rows.coverage[f"forecast_{name}"] - 0.95) < 0.016
    replayed = volsim.load(tmp_path).replay(11)
    assert (len(replayed.data), replayed.identical) == (200, True)


@volsim.process
def ramp(rng, n=20):
    return volsim.Dataset(np.arange(n) + 0.0 * rng.random(n), latent={"volatility": np.arange(n)})


@volsim.estimator(
    parameters=["forecast_return_2", "forecast_variance_1", "forecast_value_at_risk_05_1"]
)
def naive(data):
    assert len(data.y) == len(data.x) == len(data.latent["volatility"]) == 20
    return data.y[-1], 0.0, -21.0


def test_your_own_forecasts_are_scored_against_dates_that_they_never_saw(tmp_path):
    job = study({"model": ramp}, {"a": {"method": naive}}, replicates=3, forecast={"horizon": 2})
    rows = run(job, tmp_path).summary.set_index("parameter")
    assert rows.bias.dropna().to_dict() == {
        "forecast_return_2": -2,
        "forecast_variance_1": -400,
        "forecast_hit_rate_05_1": 0.95,
    }


@pytest.mark.parametrize(
    "method", [x for x, kind in METHODS.items() if issubclass(kind, Forecaster)]
)
def test_every_method_that_forecasts_is_scored(method, tmp_path):
    kind = METHODS[method]
    own = (
        {"burn_in": 30, "draws": 40, "chains": 1 + ("sv" in method)}
        if issubclass(kind, Mcmc)
        else {}
    )
    own |= {"particles": 100} if "particles" in kind.attributes() else {}
    own |= {"tolerance": 1} if method.endswith(".em") else {}
    process = {"model": "dcc" if kind.model_construct().joint else "garch", "n": 200}
    job = study(process, {"a": {"method": method, **own}}, replicates=3)
    results = run(job | {"forecast": {"horizon": 2, "paths": 1000}}, tmp_path)
    rows = results.summary.set_index("parameter")
    assert rows.failed.max() == 0
    assert (rows.rmse[["forecast_return_2", "forecast_variance_2"]] < 20).all()
    assert results.replay(1).identical


@pytest.mark.parametrize(
    ("job", "words"),
    [
        (study({"model": "arima"}), "no estimator forecasts"),
        (study({"model": ramp}, {"a": {"method": naive}}), "forecast.horizon is 1"),
        (study({"model": "harvey"}), "with the dates that forecast adds, simulate.n is 21"),
        (study({"model": volsim.process(lambda rng: [[1]])}), "needs a setting n"),
        ({"data": {"path": "simulated-prices.csv"}, "estimators": ADF}, "no effect in a fit"),
    ],
)
def test_a_forecast_that_cannot_be_scored_is_refused(job, words):
    with pytest.raises(volsim.InputError, match=words):
        load_job(job | {"forecast": {}})


def power(n, effect):
    critical = stats.t.isf(0.025, n - 1)
    return sum(stats.nct.sf(critical, n - 1, x * n**0.5) for x in (effect, -effect))


def t_test(between=(5, 1000), replicates=4000, **process):
    solve = {"setting": "n", "between": between, "parameter": "const"}
    return study(
        {"model": "arima", "ar": 0, "sweep": {"const": [0.3, 0.8]}} | process,
        {"t": {"method": "ols"}},
        replicates=replicates,
        solve=solve | {"measure": "rejection", "value": 0.8},
    )


def test_the_solved_n_of_a_t_test_matches_its_closed_form(tmp_path):
    results = run(t_test(), tmp_path / "a")
    assert list(results.solution) == ["const", "estimator", "n", "lower", "upper"]
    for row in results.solution.itertuples():
        exact = optimize.brentq(lambda n, row=row: power(n, row.const) - 0.8, 5, 200)
        assert abs(row.n - exact) < row.upper - row.lower < 0.07 * exact
    assert "The n at which the rejection of const is 0.8" in str(results)
    assert run(t_test(), tmp_path / "a").solution.equals(results.solution)
    assert run(tmp_path / "a/job.toml", tmp_path / "b").solution.equals(results.solution)
    where = results.summary.iloc[8][["const", "n"]].to_dict()
    for each in (volsim.load(tmp_path / "a"), pickle.loads(pickle.dumps(results))):
        assert each.replay(2, where=where).identical


def test_a_search_that_is_stopped_goes_on_to_the_same_answer(tmp_path, monkeypatch):
    whole, stages = run(t_test(replicates=500), tmp_path / "a"), iter(range(4))

    def stopping(self, *given, usual=Solve.next_values):
        if next(stages, None) is None:
            raise volsim.RunError("stopped")
        return usual(self, *given)

    with monkeypatch.context() as patch:
        patch.setattr(Solve, "next_values", stopping)
        with pytest.raises(volsim.RunError):
            run(t_test(replicates=500), tmp_path / "b")
    stopped = volsim.load(tmp_path / "b")
    assert not stopped.complete
    left = len(whole.summary) - len(stopped.summary)
    resumed = run(t_test(replicates=500), tmp_path / "b")
    assert bits(resumed) == bits(whole)
    assert 0 < computed(tmp_path / "b") == 500 * left // whole.summary.parameter.nunique()


@pytest.mark.parametrize(("effect", "replicates"), [(0.3, 200), (0.3, 5000), (1.0, 1000)])
def test_the_interval_covers(effect, replicates):
    solve = Solve.model_validate(t_test([3, 5000])["solve"])
    rng, exact = np.random.default_rng(0), optimize.brentq(lambda n: power(n, effect) - 0.8, 3, 500)
    rates, covered = np.nan_to_num(power(np.arange(5001.0), effect), nan=1).clip(0, 1), []
    for _ in range(300):
        points, values = [], solve.first_values(True)
        while values:
            found = rng.binomial(replicates, rates[values]) / replicates
            points += [Point(n, x, 0, replicates) for n, x in zip(values, found, strict=True)]
            values = solve.next_values(points, True)
        _, lower, upper = solve.solution(points, False)
        covered.append(lower < exact < upper)
        assert len(points) < 30
    assert 0.915 < np.mean(covered) < 0.99


def test_a_target_that_is_out_of_reach_is_reported(tmp_path):
    results = run(t_test([10, 30], 500), tmp_path)
    assert results.solution.n.isna().tolist() == [True, False]
    assert "t at const = 0.3: the target 0.8 is not between n = 10 and 30" in results.notes[0]


def test_a_number_in_a_formula_and_an_estimators_setting_can_be_solved_for(tmp_path):
    solve = {
        "setting": "c",
        "between": [0, 60],
        "parameter": "t",
        "measure": "rejection",
        "value": 0.5,
    }
    process = {"model": "arima", "n": 400, "derive": {"ar": "1 - c / n"}}
    job = study(process, solve=solve, replicates=4000, common_shocks=True)
    there = {"model": "arima", "n": 400, "ar": 1 - run(job, tmp_path / "a").solution.c.item() / 400}
    assert (
        abs(run(study(there, replicates=20_000), tmp_path / "c").summary.rejection[0] - 0.5) < 0.035
    )
    shrunk = volsim.estimator(lambda data, weight=0.5: weight * data.y.mean(), parameters="m")
    solve = {
        "setting": "weight",
        "between": [0, 2],
        "parameter": "m",
        "measure": "sd",
        "value": 0.1,
    }
    job = study({"model": "arima", "ar": 0, "n": 25}, {"a": {"method": shrunk}} | ADF, solve=solve)
    (row,) = run(job, tmp_path / "b").solution.itertuples()
    assert abs(row.weight - 0.5) < row.upper - row.lower < 0.06


@pytest.mark.parametrize(
    ("changes", "process", "words"),
    [
        ({"setting": "nn"}, {}, "neither the process nor an estimator has 'nn'"),
        ({}, {"n": 50}, "simulate.n is what .solve. finds"),
        ({"between": [50, 5]}, {}, "a lower end and then a higher one"),
        ({"between": [5.5, 50]}, {}, "n must be a whole number"),
        ({"between": [5, 10**9]}, {}, "n must be at most"),
        ({"value": 80}, {}, "must be between 0 and 1"),
        ({"measure": "power"}, {}, "Power is called rejection"),
        ({"parameter": "b"}, {}, "solve.parameter: no estimator reports 'b'"),
    ],
)
def test_a_search_that_cannot_work_is_refused(changes, process, words):
    job = t_test(**process)
    with pytest.raises(volsim.InputError, match=words):
        load_job(job | {"solve": job["solve"] | changes})


@pytest.fixture(scope="module")
def paired(tmp_path_factory):
    process = {"model": "arima", "sweep": {"n": [30, 60], "ar": [0.0, 0.1, 0.3]}}
    ols = {"ols": {"method": "ols", "ar_lags": 1}}
    return run(
        study(process, ols, common_shocks=True, replicates=400), tmp_path_factory.mktemp("a")
    )


def slopes(results, n, ar):
    return results.estimates.query(
        "parameter == 'ar_1' and n == @n and ar == @ar"
    ).estimate.to_numpy()


def test_settings_of_the_process_are_compared_replicate_by_replicate(paired, cli):
    table = paired.compare({"ar": 0}, where={"parameter": "ar_1", "ar": 0.1})
    gaps = slopes(paired, 60, 0.1) - slopes(paired, 60, 0)
    assert table.baseline.tolist() == ["ols (ar = 0.0)"] * 2
    row = table.iloc[1]
    assert [row["mean"], row.bias, row.mean_mcse] == pytest.approx(
        [gaps.mean(), gaps.mean() - 0.1, stats.sem(gaps)]
    )
    assert row.mean_mcse < stats.sem(slopes(paired, 60, 0)) / 5
    assert len(paired.compare(where={"parameter": "ar_1"})) == 5
    assert (
        "each setting of the process"
        in cli("compare", paired._snapshot.folder, "--baseline=ar=0")[1]
    )


def test_a_table_and_a_plot_take_any_quantile_the_median_bias_and_adjusted_power(paired):
    where, own = {"parameter": "ar_1"}, slopes(paired, 60, 0.3)
    expected = {"q20": np.quantile(own, 0.2), "q995": np.quantile(own, 0.995)}
    expected["median_bias"] = np.median(own) - 0.3
    for measure in (*expected, "size_adjusted_power"):
        more = {"where": where} | ({} if measure in expected else {"null": {"ar": 0}})
        value = paired.table(measure, "n", "ar", **more).loc[60, 0.3]
        assert value == pytest.approx(expected.get(measure, value))
        lines = paired.plot(measure, against="ar", **more).axes[0].lines
        assert any(np.isclose(line.get_ydata(), value).any() for line in lines)
    for name in ("q5", "q100", "q00"):
        with pytest.raises(volsim.InputError, match="there is no"):
            paired.table(name)
    with pytest.raises(volsim.InputError, match="needs the swept settings at which the null"):
        paired.plot("size_adjusted_power")


def test_any_quantile_can_be_solved_for(tmp_path):
    solve = {"setting": "const", "between": [-3, 3], "parameter": "const", "measure": "q20"}
    process, solve = {"model": "arima", "ar": 0, "n": 4}, solve | {"value": 1}
    results = run(study(process, {"a": {"method": "ols"}}, replicates=4000, solve=solve), tmp_path)
    assert results.solution.const[0] == pytest.approx(1 + 0.8416 / 2, abs=0.05)
    assert "The const at which the q20 of const is 1" in str(results)
    with pytest.raises(volsim.InputError, match="as in q025, q05 and q50"):
        results.table("q2.5")


def test_a_forecast_that_is_not_scored_is_reported(tmp_path):
    job = study({"model": ramp}, {"a": {"method": naive}}, replicates=3)
    assert "is not scored, since the job has no [forecast]" in str(run(job, tmp_path))
