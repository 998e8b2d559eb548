"""The examples in the README and the manual work as written."""

import re
import runpy
import shlex
import shutil
import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import volsim
from tests.helpers import run, simulate
from volsim.core.fit_result import NUMBERS
from volsim.data.table import Data
from volsim.engine import metrics
from volsim.fitting import summary
from volsim.fitting.backtest import Rolling
from volsim.fitting.columns import SCHEMAS
from volsim.inference.measures import COUNTS, MEASURE_COLUMNS
from volsim.spec.job import load_job

TOP = Path(__file__).parents[1]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (TOP / page).read_text("utf-8"), re.DOTALL)


def test_the_readmes_study(cli):
    (job,) = blocks("README.md", "toml")
    Path("lengths.toml").write_text(job)
    for line in blocks("README.md", "sh")[-1].splitlines():
        _, *arguments = shlex.split(line, comments=True)
        status, out, _ = cli(*arguments, *(["--workers=0"] if arguments[0] == "run" else []))
        assert status == 0
    assert r"\multicolumn{2}{c}{n = 2000}" in out


def commands(page):
    text = "".join(blocks(page, "sh") + blocks(page, "console")).replace("\\\n", "")
    return [shlex.split(line, comments=True)[1:] for line in text.splitlines()]


@pytest.fixture
def users_files(cli):
    """One table of made-up prices, under each name that an example reads."""
    names = ["EUR", "JPY", "o3", "Adj Close", "quantity", "price", "income", "rainfall", "fuel"]
    returns = simulate("garch", len(names), n=200).y.T
    dates = pd.date_range("1996-01-05", periods=200, freq="W-FRI", name="date")
    table = pd.DataFrame(100 * np.exp(returns.cumsum(axis=0) / 100), dates, names)
    for name in ("market", "sp500"):
        table.to_csv(f"{name}.csv")
    for name in ("rates", "prices", "passengers"):
        table[["EUR", "JPY"]].to_csv(f"{name}.csv")
    table.to_excel("daily.xlsx")
    two = table[["EUR", "JPY"]]
    two.reset_index().melt("date", var_name="ticker", value_name="close").to_parquet(
        "panel.parquet"
    )
    with zipfile.ZipFile("factors.zip", "w") as archive:
        archive.writestr("factors.csv", f"{two.to_csv()}\nReturns\n{two.diff().to_csv()}")
    shutil.copy(TOP / "jobs/data/us-macro.csv", ".")


PAGES = [
    "README.md",
    "CHANGELOG.md",
    *(str(page.relative_to(TOP)) for page in sorted(TOP.glob("docs/**/*.md"))),
]
# The commands of risk.md depend on one another, and tests/risk runs them in order.
EVERY = [x for page in PAGES if page != "docs/risk.md" for x in commands(page)]
FITS = [command for command in EVERY if command[:1] == ["fit"]]


@pytest.mark.parametrize("command", FITS, ids=lambda command: f"{command[1]} {command[3]}")
def test_a_fit_on_the_command_line(cli, users_files, own_examples, command):
    short = ["--set=draws=200", "--set=burn_in=200"] * command[3].endswith(".bayes")
    assert cli(*command, *short, "--out=out", "--workers=0")[0] == 0
    assert set(volsim.load("out").summary.status) == {"ok"}


def test_the_manuals_fit_job_and_its_calibration(cli, users_files):
    Path("fit.toml").write_text(*blocks("docs/fits.md", "toml"))
    assert len(list(load_job("fit.toml"))) == 4
    *_, calibration = commands("docs/fits.md")
    short = ["--set=replicates=32", "--set=draws=200", "--set=burn_in=200", "--workers=0"]
    assert "mean_rank" in cli(*calibration, *short)[1].replace(" ", "_")


def test_the_manuals_table_of_critical_values(cli):
    _, study, query = commands("docs/models/systems.md")
    assert cli(*study, "--set=replicates=100", "--workers=0")[0] == 0
    assert len(cli(*query)[1].splitlines()) == 2 + 3


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"]\(([\w./-]*)#?([\w-]*)\)", (TOP / page).read_text("utf-8")):
        path = (TOP / page).parent / (target or Path(page).name)
        text = path.read_bytes().decode(errors="ignore")
        headings = re.findall(r"^#+ (.*)", text.lower(), re.MULTILINE)
        assert anchor in ["", *(re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings)]


def test_the_manuals_designs_have_the_cells_that_it_says():
    sweep, derived, scored, solved, stopping = map(tomllib.loads, blocks("docs/studies.md", "toml"))
    assert len(list(load_job(sweep))) == 2 * 7 * 2 * 2
    assert [x.cell.estimator.lags for x in load_job(derived)] == [4, 4, 4, 5, 5, 5]
    assert "forecast_hit_rate_05_5" in load_job(scored).cells()[0].parameters
    assert len(load_job(solved).cells()) == 2 * 5
    assert load_job(stopping).precision.mcse == 0.002


@pytest.fixture
def own_examples(cli):
    """Each block that starts with a file's name becomes that file."""
    for block in blocks("docs/your-own.md", "python") + blocks("docs/your-own.md", "toml")[:1]:
        Path(Path(block.split()[1]).name).write_text(block)


def test_the_manuals_own_estimator_is_compared_and_replayed(cli, own_examples):
    first, compare, report = blocks("docs/your-own.md", "sh")[0].splitlines()
    assert cli(*first.split()[1:], "--workers=0")[0] == 0
    assert cli(*compare.split()[1:])[1].count(" mine  ") == 3 * 2
    assert cli(*report.split()[1:], "--where=parameter=rho")[0] == 0
    *_, replay = blocks("docs/reading.md", "console")
    assert cli(*replay.split()[1:])[2].endswith("bit for bit.\n")


def mean_of(model, method, parameter):
    job = {"replicates": 20, "simulate": {"model": model}, "estimators": {"a": {"method": method}}}
    rows = run(job, "out", overwrite=True).summary.set_index("parameter")
    assert rows.failed.max() == 0
    return rows.loc[parameter]


def test_the_manuals_quicker_functions_agree(own_examples):
    both = (
        mean_of("many.py:walks", x, "ar_1")["mean"] for x in ("many.py:slopes", "compiled.py:slope")
    )
    assert next(both) == pytest.approx(next(both), rel=1e-13)
    wild, usual = (
        mean_of("shocks.py:heavy_ar", x, "t") for x in ("wild.py:wild_dickey_fuller", "adf")
    )
    assert min(wild.rejection, usual.rejection) > 0.5


def test_the_manuals_model_recovers_its_truth():
    (block,), known = blocks("docs/writing-a-model.md", "python"), {}
    exec(block, known)
    row = known["fit"].summary.set_index("parameter").loc["phi"]
    assert row.lower < 0.9 < row.upper
    assert known["posterior"].summary.rhat.max() < 1.02


def test_the_manuals_hidden_truths(own_examples):
    assert mean_of("hidden.py:random_slope", "ols", "beta_2").rmse < 0.2
    assert mean_of("sv", "hidden.py:recent_sd", "last_sd").rmse < 0.4


def test_the_manuals_variance_equation_prices_duans_call(own_examples, monkeypatch):
    monkeypatch.syspath_prepend(Path.cwd())
    price = runpy.run_path("duan.py")["price"]
    assert abs(price["mean"] - 0.026675) < 3 * price["mean_mcse"] < 0.0005


def test_the_manuals_panel_has_nickells_bias(own_examples):
    job = {"simulate": {"model": "panel.py:dynamic_panel"}, "replicates": 200}
    found = run(job | {"estimators": {"a": {"method": "panel.py:within"}}}, "out").summary.iloc[0]
    rho, t = 0.5, 5
    share = 1 - (1 - rho**t) / (t * (1 - rho))
    bias = -(1 + rho) / (t - 1) * share / (1 - 2 * rho * share / ((1 - rho) * (t - 1)))
    assert abs(found.bias - bias) < 4 * found.bias_mcse


def test_the_manuals_portfolio():
    exec(*blocks("docs/models/multivariate.md", "python"), names := {})
    assert (len(names["risk"]), names["year"].shape) == (20, (1000, 250))
    assert names["backtest"].summary.windows.max() == 249


@pytest.mark.parametrize("page", ["docs/reading.md", "docs/models/regression.md"])
def test_the_manuals_tables_for_a_paper(cli, page):
    study, show, *_ = commands(page)
    assert cli(*study, "--set=replicates=100", "--workers=0")[0] == 0
    status, out, _ = cli(*show)
    assert (status, "Monte Carlo standard errors are in parentheses" in out) == (0, True)


def test_the_calls_for_people_from_other_packages_work(cli):
    text = (TOP / "docs/coming-from.md").read_text("utf-8")
    ours = " ".join(re.findall(r"^\|.*\| (.*) \|$", text, re.MULTILINE))
    calls = re.findall(r"`((?:volsim|fit|posterior|study)\..*?)`", ours)
    whole = volsim.simulate("garch", n=530, nu=7).y
    job = {
        "replicates": 20,
        "simulate": {"model": "arima", "sweep": {"n": [25, 100]}},
        "estimators": {"ols": {"method": "ols", "ar_lags": 1}},
    }
    names = {"volsim": volsim, "y": (y := whole[:520]), "new": whole[520:], "job": job}
    names |= {"fit": volsim.fit(y, "garch.mle"), "posterior": volsim.fit(y, "sv.bayes", draws=200)}
    names |= {"study": run(job, "out"), "table": volsim.simulate("dcc", dimension=2)}
    found = [eval(call, names) for call in calls]
    summaries = (each.summary for each in found if isinstance(each, volsim.Results))
    assert len(calls) > 30
    assert all(set(each.status) == {"ok"} for each in summaries if "status" in each)


def test_every_work_that_is_cited_is_in_the_bibliography():
    """A citation is known by its last author and its year."""
    entries = (TOP / "docs/bibliography.md").read_text("utf-8").splitlines()
    files = [*(TOP / page for page in PAGES), *TOP.glob("volsim/**/*.py"), *TOP.glob("jobs/*.toml")]
    text = " ".join(x.read_text("utf-8") for x in files if x.name != "bibliography.md")
    name, year = r"([A-Z]\w+)", r"((?:19|20)\d\d)"
    cited = re.findall(rf"{name}(?:'s?)?\s+\({year}[),]", text)
    cited += re.findall(rf"{name}\s+{year}[);]", text)
    assert len(set(cited)) > 100
    lacking = {(x, y) for x, y in cited if not any(x in z and f"({y})" in z for z in entries)}
    assert lacking == set()


def test_the_manuals_rolling_fit_has_a_window_for_every_fourth_week():
    (job,) = blocks("docs/forecasts.md", "toml")
    assert [len(entry.cell.origins) for entry in load_job(tomllib.loads(job))] == [203, 203]


def test_the_manuals_sampling_study_and_its_gmm_example():
    (job,), (code,) = (
        blocks("docs/models/sampling.md", "toml"),
        blocks("docs/models/gmm.md", "python"),
    )
    assert len(list(load_job(tomllib.loads(job)))) == 9
    exec(code, names := {})
    assert list(names["fit"].summary.parameter) == ["aversion", "discount", "j"]


def test_the_manuals_scenarios_and_its_exact_p_value(cli):
    exec("".join(blocks("docs/scenarios.md", "python")), names := {})
    assert len(names["later"].volatility) == len(names["fit"].volatility) + 10
    asymptotic = volsim.fit(names["y"], "adf").summary.p_value[0]
    assert names["p_value"] == pytest.approx(asymptotic, abs=0.03)
    volsim.fit(names["y"], "garch.mle", out="results/spx")
    Path("year.toml").write_text(*blocks("docs/scenarios.md", "toml"))
    assert cli("run", "year.toml", "--set=replicates=100", "--workers=0")[0] == 0


def test_the_python_example_of_a_fit():
    (code,) = blocks("docs/fits.md", "python")
    exec(code, names := {})
    assert names["fit"].forecasts.step.max() == 5


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("data.md", list(Data.model_fields)),
        (
            "reference/results.md",
            [n for table in SCHEMAS.values() for n in table.names] + list(NUMBERS),
        ),
        ("reference/results.md", summary.SCORE_COLUMNS),
        ("forecasts.md", list(Rolling.model_fields)),
        ("reference/results.md", MEASURE_COLUMNS[::2] + COUNTS),
        ("clusters.md", [family.name for family in metrics.Board().collect()]),
    ],
)
def test_public_names_are_documented(page, names):
    text = (TOP / "docs" / page).read_text("utf-8")
    assert [name for name in names if name not in text] == []
