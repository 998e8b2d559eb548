"""show, compare and replay."""

import csv
import io
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from markdown_it import MarkdownIt

import volsim
from tests.helpers import calibration, fit_job, run, small_job
from volsim.inference.measures import differences
from volsim.report.tables.sheet import Column, Sheet, markdown

HOSTILE = "=<i>|$a_b$ & \\x%"


@volsim.estimator(parameters="rho")
def picky(data, rng):
    assert rng.random() < 0.8
    return volsim.Estimate(data.y[0] / 50, 0.2)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("study")


@pytest.fixture(scope="module")
def study(folder):
    job = small_job()
    job["estimators"][HOSTILE] = {"method": picky}
    return run(job, folder)


def test_differences_are_over_the_replicates_in_which_both_succeeded(study):
    where = {"n": 20, "rho": 0.5, "parameter": "rho", "estimator": ["mle", HOSTILE]}
    (row,) = study.compare(where=where).itertuples()
    rows = study.query("FROM estimates WHERE n = 20 AND rho = 0.5 AND parameter = 'rho'")
    rows = rows.assign(
        error=rows.estimate - 0.5,
        covered=1.0 * ((rows.lower <= 0.5) & (rows.upper >= 0.5)),
        rejected=1.0 * (rows.p_value < 0.05),
    )[rows.status == "ok"]
    a = rows[rows.estimator == HOSTILE].set_index("replicate")
    b = rows[rows.estimator == "mle"].set_index("replicate").loc[a.index]
    assert (row.estimator, row.baseline, row.pairs) == (HOSTILE, "mle", len(a))
    assert len(a) < 50
    for name, column in {"bias": "error", "coverage": "covered", "rejection": "rejected"}.items():
        gap = a[column] - b[column]
        assert (getattr(row, name), getattr(row, f"{name}_mcse")) == pytest.approx(
            (gap.mean(), gap.sem())
        )
    assert row.rmse == pytest.approx(np.sqrt((a.error**2).mean()) - np.sqrt((b.error**2).mean()))


def test_paired_errors_are_the_spread_over_repeated_studies():
    rng, found = np.random.default_rng(0), []
    for _ in range(1000):
        a = rng.standard_t(8, 400)
        both = np.array([a, 0.2 + 0.8 * a + 0.3 * rng.normal(size=400)])
        values = np.stack(
            [both, both * 0 + 1, both - 1.5, both + 1.5, np.exp(-both * both)], axis=1
        )
        found.append(differences(values, (0, 0), 0.05))
    values, errors = np.transpose(found)[::2], np.transpose(found)[1::2]
    np.testing.assert_allclose(values.std(axis=1), errors.mean(axis=1), rtol=0.08)


def test_which_pairs_are_compared(study):
    def pairs(*arguments, **where):
        table = study.compare(*arguments, where={"n": 10, "rho": 0, "parameter": "rho", **where})
        return list(zip(table.estimator, table.baseline, strict=True))

    assert pairs() == [*[("bayes", "mle")] * 2, (HOSTILE, "mle"), *[(HOSTILE, "bayes")] * 2]
    assert pairs("bayes", thin=2) == [("mle", "bayes"), (HOSTILE, "bayes")]
    assert pairs(estimator="bayes") == [("bayes", "bayes (thin = 1)")]


def test_a_setting_that_one_estimator_only_sets_does_not_narrow_the_pairs(tmp_path):
    swept = {"method": "ols", "sweep": {"ar_lags": [0, 1]}}
    job = small_job(simulate={"model": "arima"}, estimators={"a": swept, "b": {"method": "ols"}})
    assert run(job, tmp_path).compare().baseline.tolist() == ["a", "a (ar_lags = 1)"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["compare", "--baseline=ml"], "Did you mean mle"),
        (["compare", "--where=estimator=mle"], "nothing to compare"),
        (["show", "--where=m=1"], "does not tell cells apart"),
        (["show", "--where=n=11"], "Choose from: 10, 20"),
        (["show", "--where=n"], "KEY=VALUE"),
        (["show", "--measure=bais"], "Did you mean bias"),
        (["replay"], "either"),
        (["replay", "--replicate=1", "--estimator=mle"], "as in --where rho=0 --where n=10"),
        (["replay", "--failed", "--estimator=mle"], "no stored replicate"),
        (["report", "--against=m"], "is not swept"),
        (["report", "--out=run.json"], "ends in .html"),
    ],
)
def test_mistakes(cli, study, folder, arguments, words):
    status, out, err = cli(*arguments, folder)
    assert (status, out) == (2, "")
    assert words in err


def test_csv_has_every_column_to_the_digit_of_its_error(cli, study, folder):
    text = cli("show", folder, "--format=csv")[1]
    table = pd.read_csv(io.StringIO(text))
    assert list(table) == list(study.summary)
    assert set(table.estimator) == {"mle", "bayes", f"'{HOSTILE}"}
    assert (abs(table.q50 - study.summary.q50) <= 0.53 * study.summary.q50_mcse).all()
    for row in csv.DictReader(io.StringIO(text)):
        assert len(row["sd"].partition(".")[2]) == len(row["sd_mcse"].partition(".")[2])
        assert len(row["sd_mcse"].strip("0.")) == 1


def test_latex_markdown_and_a_notebook_keep_a_label_as_text(cli, study, folder):
    latex = cli("show", folder, "--format=latex", "--measure=bias")[1]
    assert r"=\textless{}i\textgreater{}\textbar{}\$a\_b\$ \& \textbackslash{}x\%" in latex
    assert len({line.count(" & ") for line in latex.splitlines() if line.endswith(r"\\")}) == 1
    assert re.search(r"\$-\$0\.\d+ \(0\.\d+\)", latex)
    page = MarkdownIt("js-default").render(cli("compare", folder, "--format=markdown")[1])
    assert "<td>=&lt;i&gt;|$a_b$ &amp; \\x%</td>" in page
    assert "=&lt;i&gt;|<span>$</span>a_b" in study._repr_html_()
    assert "rmse (mcse)" in str(study)


@given(st.text("ab_*`[]()<>|\\&#!~:/.@ -", min_size=1).map(str.strip))
def test_any_text_survives_markdown(words):
    sheet = Sheet([Column("h", [words]), Column("n", ["1"], True)])
    tokens = MarkdownIt("js-default").parse(markdown(sheet))
    _, _, cell, _ = (token.children for token in tokens if token.type == "inline")
    assert [(each.type, each.content) for each in cell] == [("text", words)] * bool(words)


def test_a_replay_has_the_stored_bits_and_the_simulated_data(cli, tmp_path):
    results = run(small_job(), "out")
    where = ["--estimator=bayes", "--where=n=20", "--where=rho=0.5", "--where=thin=2"]
    status, out, err = cli("replay", "out", *where, "--replicate=37", "--out=data.csv")
    stored = results.query(
        "FROM estimates WHERE n = 20 AND rho = 0.5 AND thin = 2 AND replicate = 37"
    )
    assert (status, err.splitlines()[-1]) == (0, "Identical to the stored row, bit for bit.")
    assert all(repr(value) in out for value in stored.estimate)
    data = volsim.simulate("ar1_errors", n=20, rho=0.5, replicate=37)
    assert np.array_equal(np.loadtxt("data.csv", delimiter=",", skiprows=1), data)
    assert "from 0 to 49" in cli("replay", "out", *where, "--replicate=50")[2]


def test_a_replay_that_differs_says_whether_the_code_has_changed(cli):
    source = "import os, volsim\n@volsim.estimator\ndef f(data): return os.getpid()"
    Path("mine.py").write_text(source)
    run(
        small_job(
            replicates=2, simulate={"model": "arima"}, estimators={"a": {"method": "mine.py:f"}}
        ),
        "out",
    )
    status, _, err = cli("replay", "out", "--replicate=0")
    assert (status, "must depend only on its arguments" in err) == (1, True)
    Path("mine.py").write_text(source.replace("os.getpid()", "print('here') or 1"))
    status, out, err = cli("replay", "out", "--replicate=0")
    assert (status, out[:5], "have changed" in err) == (0, "here\n", True)


def test_chains_windows_and_calibrations_replay(tmp_path):
    run(fit_job(tmp_path), tmp_path / "fit")
    chain = volsim.load(tmp_path / "fit").replay(18, where={"series": "long", "estimator": "bayes"})
    assert (chain.identical, list(chain.data), len(chain.data)) == (True, ["date", "y"], 79)
    y = volsim.simulate("garch", n=220).y
    window = volsim.fit(y, "garch.mle", rolling={"window": 200}).replay(7)
    assert (window.identical, window.data.y.tolist()) == (True, y[7:207].tolist())
    calibration(tmp_path / "ranks", "sv.bayes", 20, draws=20, burn_in=5)
    assert volsim.load(tmp_path / "ranks").replay(19).identical
