"""A table says what each figure rests on, and which parameter a warning is about."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import volsim
from tests.helpers import run, sp500

JOB = {
    "replicates": 300,
    "simulate": {"model": "garch", "n": 100},
    "estimators": {"mle": {"method": "garch.mle", "sweep": {"se": ["robust", "opg"]}}},
}


def line_of(text, parameter):
    return next(line for line in str(text).splitlines() if f" {parameter} " in line)


def test_rates_come_with_the_number_of_replicates_behind_them(cli):
    results = run(JOB, "out")
    rows = results.query("FROM estimates WHERE parameter = 'alpha_1' AND estimator_se = 'robust'")
    own = results.summary.set_index("parameter").query("se == 'robust'")
    count = own.coverage_count.alpha_1
    assert count == own.rejection_count.alpha_1 == rows.lower.count() < 290
    assert own.coverage.alpha_1 * count == pytest.approx(
        ((rows.lower <= 0.1) & (rows.upper >= 0.1)).sum()
    )
    assert (own.coverage_count.loglik, own.rejection_count.persistence) == (0, 0)
    shown = [cli("show", "out", f"--format={form}")[1] for form in ("table", "markdown")]
    for text in (*shown, results, cli("compare", "out")[1]):
        assert f"{count} of 300" in line_of(text, "alpha_1")
        assert "no interval or p-value" in str(text)
    assert f"{count} of 300" in cli("show", "out", "--format=latex")[1]
    assert f"{count} of 300" in Path(results.report(where={"parameter": "alpha_1"})).read_text()
    assert "coverage_count" not in cli("show", "out", "--where=parameter=const")[1]


def test_a_stored_summary_without_the_counts_gets_them():
    results = volsim.load(Path(__file__).parents[1] / "results/stored/format-1-study")
    known = results.summary.dropna(subset="coverage")
    assert len(known)
    assert known.coverage_count.equals(known.completed - known.failed)


def test_a_warning_stands_beside_its_parameter_and_names_it():
    fit = volsim.fit(sp500(), "garch.mle", variance="gjr")
    assert fit.summary.dropna(subset="parameter_warning").parameter.tolist() == ["alpha_1"]
    assert line_of(fit, "alpha_1").endswith("on_bound")
    assert "on_bound" not in line_of(fit, "const")
    assert "for alpha_1, the estimate is at the edge" in fit.notes[-1]
    rolling = volsim.fit(
        sp500()[:1100], "garch.mle", variance="gjr", rolling={"window": 1000, "every": 20}
    )
    assert "for alpha_1," in rolling.notes[-1]


NOISE = np.random.default_rng(0).normal(size=1000)


@pytest.mark.parametrize(
    ("y", "method", "settings", "expected"),
    [
        (NOISE * 1.01 ** np.arange(1000), "garch.mle", {}, {"persistence": "nonstationary"}),
        (np.diff(NOISE), "arima.mle", {"ma_lags": 1}, {"ma_1": "on_bound"}),
        (np.sign(NOISE) * (1 + NOISE**2 / 9), "sv.qml", {}, {"sigma": "on_bound"}),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_so_it_does_in_other_families(y, method, settings, expected):
    warnings = volsim.fit(y, method, **settings).summary.set_index("parameter").parameter_warning
    assert warnings.dropna().to_dict() == expected


def test_a_warning_about_chains_stands_beside_the_worst_parameter():
    fit = volsim.fit(sp500()[:300], "sv.bayes", draws=60, burn_in=50)
    (worst,) = fit.summary.dropna(subset="parameter_warning").parameter
    assert f" {worst} " in fit.notes[-1]


def test_a_warning_about_the_whole_fit_says_so():
    fit = volsim.fit(np.tile([1.0, -1], 100), "garch.mle", mean=False)
    assert "singular_hessian (whole fit)" in str(fit)


def test_an_improvement_and_its_error_give_its_p_value():
    fit = volsim.fit(sp500()[1900:2700], "garch.mle", rolling={"window": 500, "every": 2})
    gains = fit.summary.query("parameter.str.endswith('improvement')")
    each = 2 * stats.t.sf(abs(gains.estimate / gains.se).to_numpy(), np.arange(2, 12)[:, None])
    assert np.isclose(each, gains.p_value).any(axis=0).all()
