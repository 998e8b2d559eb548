"""Several methods in one call, data in a job's dict, and messages that name Python's arguments."""

import ast
import re
from pathlib import Path

import pandas as pd
import pytest

import volsim
from tests.helpers import run, simulate
from volsim import InputError


@pytest.fixture(scope="module")
def prices():
    levels = 100 * (1 + simulate("garch", 2, n=300, nu=6).y.T / 100).cumprod(axis=0)
    return pd.DataFrame(levels, pd.bdate_range("2020-01-01", periods=300), ["a", "b"])


def test_each_of_several_methods_gives_what_it_would_alone(prices):
    methods = {
        "t": "garch.mle",
        "normal": {"method": "garch.mle", "dist": "normal"},
        "sv": "sv.qml",
    }
    together = volsim.fit(prices.a, methods, transform="log_returns", dist="t")
    alone = {"t": ("garch.mle", {"dist": "t"}), "normal": ("garch.mle", {}), "sv": ("sv.qml", {})}
    for label, (method, own) in alone.items():
        expected = volsim.fit(prices.a, method, transform="log_returns", **own)
        assert together.select(estimator=label).params.equals(expected.params)
    assert methods["normal"] == {"method": "garch.mle", "dist": "normal"}


def test_a_sweep_goes_to_the_methods_that_have_its_setting(prices):
    found = volsim.fit(prices.a, ("ols", "adf"), sweep={"lags": [0, 1]}).summary
    assert found.groupby("estimator").lags.nunique().to_dict() == {"adf": 2, "ols": 0}


@pytest.mark.parametrize(
    ("methods", "settings", "message"),
    [
        ([], {}, "method is empty"),
        (["ols", "ols"], {}, "in the list twice"),
        (["ols", "adf"], {"lag": 1}, "lag is not a setting of ols or adf .* Did you mean lags"),
        (["ols", "adf"], {"sweep": {"lag": [1]}}, "lag is not a setting"),
        ({"a": {"lags": 1}}, {}, "method is missing"),
        (["ols", 3], {}, "there is no method 3"),
    ],
)
def test_a_mistake_among_several_methods_is_named(prices, methods, settings, message):
    with pytest.raises(InputError, match=message):
        volsim.fit(prices.a, methods, **settings)


def test_a_job_dict_takes_data_in_place_of_a_file(prices, tmp_path):
    methods, own = {"garch.mle": {"method": "garch.mle"}}, {"transform": "log_returns"}
    expected = volsim.fit(prices, "garch.mle", **own)
    found = run(job := {"data": {"path": prices, **own}, "estimators": methods}, tmp_path / "a")
    assert found.volatility.equals(expected.volatility)
    assert job["data"]["path"] is prices
    assert found.replay(0, where={"series": "b"}).identical
    returns = prices.a.pct_change()
    found = run({"data": returns, "estimators": methods}, tmp_path / "b")
    assert found.params.equals(volsim.fit(returns, "garch.mle").params)

    study = {"replicates": 20, "estimators": {"risk": {"method": "path_statistics"}}}
    fits = {"method": "garch.mle", "data": {"path": prices.a, **own}}, expected.select(series="a")
    one, other = (
        run(study | {"simulate": {"fit": x}}, tmp_path / str(i)) for i, x in enumerate(fits)
    )
    assert one.estimates.equals(other.estimates)


def test_a_message_names_arguments_in_python_and_flags_in_a_command(cli, prices):
    fit = volsim.fit(prices, "garch.mle", transform="log_returns", out="fit")
    with pytest.raises(InputError, match=re.escape("by .select(series='a'),")):
        fit.simulate()
    with pytest.raises(InputError, match=re.escape("as in where={'series': 'a'}")):
        fit.replay(0)
    assert "by --where series=a," in cli("simulate", "fit")[2]
    with pytest.raises(InputError, match="Give another out=…"):
        fit.update(prices, out="fit")


def test_advice_about_the_data_names_the_keyword_that_follows_it(prices):
    coded = prices.a.astype(object).mask(prices.index == prices.index[7], "C")
    with pytest.raises(InputError, match=r"In volsim\.fit, give missing=…$"):
        volsim.fit(coded, "garch.mle", transform="log_returns")
    assert len(volsim.fit(coded, "garch.mle", transform="log_returns", missing="C").params) == 4


def test_no_other_message_outside_the_commands_names_a_flag():
    """Those modules serve only the commands."""
    allowed, found = {"overrides.py", "client.py", "shorthand.py", "selection.py"}, []
    allowed.add("package.py")  # which writes a command into job.toml
    package = Path(volsim.__file__).parent
    for path in package.rglob("*.py"):
        if path.name not in allowed and path.parent.name != "cli":
            nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
            sound = [
                x for x in nodes if isinstance(x, ast.Expr) and isinstance(x.value, ast.Constant)
            ]
            sound += [x for x in nodes if getattr(getattr(x, "func", 0), "id", 0) == "worded"]
            texts = set(nodes) - {inner for x in sound for inner in ast.walk(x)}
            values = (x.value for x in texts if isinstance(x, ast.Constant))
            found += [(path.name, x) for x in values if re.search(r"(?<!\S)--[a-z]", str(x))]
    assert found == []
