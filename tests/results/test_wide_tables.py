import csv
import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import norm

import volsim
from tests.helpers import run, simulate
from volsim import InputError
from volsim.inference.measures import size_adjusted

HOSTILE = "=a&b_% $<i>|\\"
JOB = {
    "replicates": 400,
    "simulate": {"model": "arima", "sweep": {"n": [25, 50], "ar": [1, 0.8]}},
    "estimators": {"adf": {"method": "adf", "sweep": {"lags": [0, 2]}}, "kpss": {"method": "kpss"}},
}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    run(JOB, out := tmp_path_factory.mktemp("wide"))
    return out


@pytest.fixture(scope="module")
def study(folder):
    return volsim.load(folder)


def p_values(study, **cell):
    where = " AND ".join(f"{key} = {x}" for key, x in cell.items())
    return study.query(f"FROM estimates WHERE {where}").p_value.to_numpy()


def test_a_table_is_the_summary_rearranged(study):
    table = study.table("rejection", rows="n", columns="estimator", where={"ar": 1, "lags": 2})
    rows = study.summary.query("ar == 1 and lags != 0 and parameter != 'lags'")
    expected = rows.pivot(index="n", columns="estimator", values="rejection")
    np.testing.assert_array_equal(table, expected)
    assert (table.index.tolist(), table.columns.get_level_values(0).tolist()) == (
        [25, 50],
        ["adf", "kpss"],
    )


def test_rejection_at_other_levels_counts_the_p_values(study):
    table = study.table("rejection", ["ar", "n"], significance=[0.01, 0.1], errors=True)
    p = p_values(study, n=50, ar=0.8, lags=2)
    for level in (0.01, 0.1):
        rate, error = table.loc[(0.8, 50)].loc["adf", 2, "t", level]
        assert rate == np.mean(p < level)
        assert error == pytest.approx(np.sqrt(rate * (1 - rate) / 400))


DIMENSIONS = ["n", "ar", "lags", "estimator", "parameter", "measure"]


@given(st.permutations(DIMENSIONS), st.integers(0, 2), st.integers(0, 2))
def test_no_layout_loses_or_averages_a_number(study, order, down, across):
    table = study.table(["mean", "sd"], order[:down], order[down : down + across])
    found = np.sort(table.to_numpy()[table.notna().to_numpy()])
    np.testing.assert_array_equal(found, np.sort(study.summary[["mean", "sd"]], axis=None))


def test_size_adjusted_power_takes_its_critical_value_from_the_matching_null(study):
    own = {"where": {"estimator": "adf", "lags": 2}, "null": {"ar": 1}, "significance": 0.1}
    table = study.table("size_adjusted_power", "ar", "n", **own)
    null, other = (p_values(study, n=50, ar=ar, lags=2) for ar in (1, 0.8))
    assert table.loc[0.8, 50] == np.mean(other < np.sort(null)[40])
    np.testing.assert_allclose(table.loc[1], 0.1)


@pytest.mark.parametrize("correlation", [0, 1])
def test_size_adjusted_power_and_its_error_against_the_normal(correlation):
    """The statistic has twice the assumed sd, and the alternative shifts it by 1.5 of those."""
    rng, found = np.random.default_rng(0), []
    for _ in range(600):
        z, fresh = rng.normal(size=(2, 2000))
        shifted = 1.5 + (z if correlation else fresh)
        found.append(size_adjusted(norm.sf(2 * z), norm.sf(2 * shifted), 0.05))
    power, error = np.transpose(found)
    assert abs(power.mean() - norm.sf(norm.isf(0.05) - 1.5)) < 4 * power.std() / 600**0.5
    assert np.sqrt(np.mean(error**2)) / power.std() == pytest.approx(1, abs=4 / 1200**0.5)


def test_size_is_exact_with_tied_p_values_and_unknown_with_too_few():
    tied = np.repeat([0, 0.5, 1, np.nan], 25)
    assert size_adjusted(tied, tied, 0.05) == pytest.approx((0.05, 0))
    assert np.isnan(size_adjusted(tied[:10], tied[:10], 0.05)).all()


def test_the_command_prints_every_format(cli, folder, study):
    ask = "show", folder, "--rows=ar,n", "--columns=estimator", "--significance=0.05", "--digits=4"
    own = {"rows": ["ar", "n"], "columns": "estimator", "significance": 0.05}
    for form in ("table", "markdown", "latex", "csv"):
        assert cli(*ask, f"--format={form}")[:2] == (
            0,
            study.table(**own, format=form, digits=4) + "\n",
        )
    read = pd.read_csv(io.StringIO(cli(*ask, "--format=csv")[1]), index_col=[0, 1])
    np.testing.assert_allclose(read, study.table(**own, errors=True), atol=5.1e-5)
    assert "(" not in cli(*ask, "--no-errors")[1]
    assert "with ar = 1." in cli("show", folder, "--null=ar=1")[1]


def test_headings_stand_over_their_columns(study):
    text = study.table("rejection", "n", ["ar", "lags"], where={"estimator": "adf"}, format="table")
    top, spans, _, rule, value, error, *_ = text.split("\n\n")[1].splitlines()
    assert top.split() == ["ar", "=", "1", "ar", "=", "0.8"]
    assert [len(x) for x in spans.split()] == [2 + 2 * len(rule.split()[1])] * 2
    assert [i for i, x in enumerate(value) if x == "."] == [
        i for i, x in enumerate(error) if x == "."
    ]


@pytest.fixture(scope="module")
def rivals():
    methods = {HOSTILE: {"method": "garch.mle", "dist": "t"}, "plain": "garch.mle"}
    return volsim.fit(simulate("garch", 1, nu=6).y[0], methods)


def test_a_fits_table_has_standard_errors_and_its_criteria_last(rivals):
    table, rows = rivals.table(errors=True), rivals.summary.query("estimator == 'plain'")
    np.testing.assert_array_equal(table["plain"].drop("nu"), rows[["estimate", "se"]])
    assert table.index[-3:].tolist() == ["loglik", "aic", "bic"]


def test_a_users_label_stays_text(rivals):
    assert next(csv.reader(io.StringIO(rivals.table(format="csv"))))[1] == f"'{HOSTILE}"
    assert "<i>" not in rivals.table(["estimate", "p_value"], format="html")


def test_latex_compiles(tmp_path, rivals, study):
    if not shutil.which("pdflatex"):
        pytest.skip("needs LaTeX")
    tables = [
        rivals.table(["estimate", "p_value"], format="latex"),
        study.table("rejection", "n", significance=[0.01, 0.05], format="latex"),
    ]
    body = [r"\documentclass{article}\usepackage{booktabs}\begin{document}", *tables]
    (tmp_path / "a.tex").write_text("\n\n".join([*body, r"\end{document}"]), "utf-8")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "a.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"measure": "rejections"}, "Did you mean rejection"),
        ({"measure": "bias"}, "no cell has a value of bias"),
        ({"rows": "m"}, "'m' does not tell the numbers apart"),
        ({"rows": "n", "columns": "n"}, "both the rows and the columns"),
        ({"significance": 5}, "between 0 and 1, not 5"),
        ({"measure": "mean", "significance": 0.1}, "significance has no effect"),
        ({"measure": "size_adjusted_power"}, 'as in null={"rho": 0}'),
        ({"measure": "rejection", "null": {"ar": 1}}, "null has no effect"),
        ({"null": {"ar": 0.5}}, "no cell has ar = 0.5"),
        ({"null": {"ar": [1, 0.8]}}, "one value to each setting"),
        ({"null": {"lags": 0}}, "lags is not one"),
        ({"format": "tex"}, "Did you mean latex"),
        ({"digits": 2}, "digits has no effect without format"),
    ],
)
def test_a_mistake_is_named(study, arguments, message):
    with pytest.raises(InputError, match=message):
        study.table(**arguments)
