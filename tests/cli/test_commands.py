import csv
import io
import json
import re
from pathlib import Path

import pytest
import typer

import volsim
from tests.helpers import python, run, small_job
from volsim.cli.main import app
from volsim.cli.reference import help_on
from volsim.models.registry import METHODS, PROCESSES
from volsim.report.tables.sheet import rounded
from volsim.spec.job import load_job

DOCS = Path(__file__).parents[2] / "docs"
SMALL = ["--workers", "0", "--set", "replicates=200", "--set", "estimators.bayes.draws=200"]
LABEL = "=1+1 [red]\"';--"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    out = tmp_path_factory.mktemp("cli") / "it's [a] *=folder"
    run(small_job(estimators={LABEL: {"method": "ols", "sweep": {"se": ["white"]}}}), out)
    return out


def test_run_prints_the_table_that_show_prints(cli, tmp_path):
    status, table, log = cli("run", "demo", *SMALL)
    assert status == 0
    assert re.search(r"^ +rho +0\.9 +0\.5\d +\(0\.02\)", table, re.MULTILINE)
    assert "400 replicates to compute" in log
    assert "low_ess: under 100 effective draws" in log
    assert "\x1b" not in table + log
    assert cli("show", tmp_path / "results/demo")[:2] == (0, table)
    assert "already in results/demo" in cli("run", "demo", *SMALL)[2]


def test_plan_counts_the_work_and_writes_nothing(cli, tmp_path):
    status, out, _ = cli("plan", "rho-sweep")
    assert status == 0
    assert re.search(r"\(all\) +1,194 +11,940,000 +65,670,000 +\d+ s +[\d.]+ GB", out)
    assert not list(tmp_path.iterdir())


def test_query_formats_agree_and_keep_text_as_text(cli, folder):
    sql = "SELECT estimator, count(*) AS rows, -0.5 x, 'nan'::DOUBLE y FROM estimates GROUP BY 1"
    table, text, records = (
        cli("query", folder, sql, "--format", f)[1] for f in ("table", "csv", "json")
    )
    assert json.loads(records) == [{"estimator": LABEL, "rows": 1400, "x": -0.5, "y": None}]
    assert list(csv.reader(io.StringIO(text)))[1] == [f"'{LABEL}", "1400", "-0.5", "nan"]
    assert table.splitlines()[2].startswith(f"{LABEL}  1400  -0.5")
    assert LABEL in cli("show", folder)[1]


def test_a_swept_setting_does_not_hide_a_result_column(cli, folder):
    sql = "SELECT s.se, estimator_se, e.se > 0 FROM estimates e, summary s LIMIT 1"
    assert cli("query", folder, sql, "--format", "csv")[1].splitlines()[1] == "white,white,True"


@pytest.mark.parametrize(
    ("sql", "message"),
    [
        ("SELECT rmsee FROM summary", "rmse"),
        ("FROM results", "estimates and summary"),
        ("SELEC", "syntax"),
        (" ", "empty"),
    ],
)
def test_bad_sql(cli, folder, sql, message):
    status, out, err = cli("query", folder, sql)
    assert (status, out) == (2, "")
    assert message in err


def test_every_command_explains_itself_and_is_in_the_manual(cli):
    listing = cli("--help")[1].partition("Commands:\n")[2]
    assert "..." not in listing
    manual = "".join(page.read_text("utf-8") for page in DOCS.glob("*.md"))
    for name, command in typer.main.get_command(app).commands.items():
        status, text, _ = cli(name, "--help")
        assert (status, f"volsim {name}" in manual) == (0, True)
        for parameter in command.params:
            assert parameter.help
            assert parameter.param_type_name == "argument" or parameter.opts[0] in text
            assert parameter.param_type_name == "argument" or parameter.opts[0] in manual


def test_models_lists_each_on_one_line_and_describes_every_setting_of_one(cli):
    listed = cli("models")[1].splitlines()
    assert len(listed) == len(PROCESSES) + len(METHODS) + 2
    for name, model in [*PROCESSES.items(), *METHODS.items()]:
        text = cli("models", name)[1]
        assert sum(line.startswith(text.split("\n")[0]) for line in listed) == 1
        for setting in model.model_fields:
            assert f"    {setting} " in text
            assert help_on(model, setting)


def test_a_printed_example_is_the_bundled_job(cli):
    assert "tuning-constant  " in cli("examples")[1]
    Path("mine.toml").write_text(cli("examples", "burn-in")[1])
    assert cli("plan", "mine.toml") == cli("plan", "burn-in")


@pytest.mark.parametrize("command", ["--help", "models", "plan", "show", "query"])
def test_light_commands_load_neither_ray_nor_numba(folder, command):
    arguments = {"plan": ["demo"], "show": [folder], "query": [folder, "FROM summary"]}
    code = """
import sys
from volsim.cli.main import main
try:
    main()
finally:
    print({"ray", "numba"} & set(sys.modules))
"""
    assert python(code, command, *arguments.get(command, [])).endswith("\nset()\n")


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.56234, 0.0024, "0.562"),
        (1.0, 0.00096, "1.000"),
        (-0.0001, 0.02, "0.00"),
        (123456, 70, "123460"),
        (1234567, 7e4, "1.23e+06"),
        (1.0, 0.0, "1"),
    ],
)
def test_digits_follow_the_error(value, error, text):
    assert rounded(value, error) == text


def test_a_plan_gives_a_studys_warnings(cli):
    Path("lags.toml").write_text(
        'simulate.model = "garch"\n[estimators.a]\nmethod = "garch.mle"\nsweep.ar_lags = [0, 2]\n'
    )
    status, out, _ = cli("plan", "lags.toml")
    assert status == 0
    assert "hold_back" in out


def test_a_setting_replaces_a_sweep_of_rolling(tmp_path):
    volsim.simulate("garch", n=300).to_csv(path := tmp_path / "y.csv")
    job = {"data": {"path": str(path)}, "rolling": {"sweep": {"window": [100, 200]}}}
    (cell,) = load_job(
        job | {"estimators": {"a": {"method": "garch.mle"}}}, ["rolling.window=250"]
    ).cells()
    assert cell.rolling.window == 250
