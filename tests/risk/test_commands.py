"""The run from the shell."""

import io
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import volsim
from tests.risk.plain import LOGS, POSITIONS, RISKS
from tests.test_docs import blocks


@pytest.fixture
def joint(cli, prices):
    return volsim.fit(prices, "ewma", weights="equal", out="joint", **LOGS)


def printed(cli, *arguments):
    status, out, error = cli(*arguments, "--format=csv")
    assert status == 0, error
    return pd.read_csv(io.StringIO(out))


def test_the_manuals_run(cli, prices):
    table = prices.set_axis(["EUR", "JPY", "NEW"], axis=1)
    table[["EUR", "JPY"]][:-1].to_csv("prices.csv")
    table[-1:].to_csv("today.csv")
    table.to_csv("history.csv")
    (script,) = blocks("docs/risk.md", "sh")
    statuses, outs, _ = zip(*(cli(*shlex.split(x)[1:]) for x in script.splitlines()), strict=True)
    assert set(statuses) == {0}
    assert len(outs[3].splitlines()) == 6
    assert "the total loss over 10 steps" in outs[3]
    assert "omega[NEW]" in outs[5]
    assert "4,000,000" in outs[6]


def test_the_manuals_lagged_vix(prices):
    table = prices.assign(VIX=np.square(100 * prices.NDX.pct_change()).ewm(span=9).mean())[-1050:]
    exec(*blocks("docs/forecasts.md", "python"), names := {"table": table, "volsim": volsim})
    assert names["backtest"].summary.windows.max() == 49


@pytest.mark.parametrize(
    "flags",
    [
        ["--positions=SPX=4e6", "--positions=NDX=-2e6", "--positions=WTI=1000000"],
        ["--positions=SPX=4e6, NDX=-2e6,WTI=1e6"],
        ["--positions=4e6,-2e6,1e6"],
        'ticker,amount\nSPX,"$4,000,000"\nNDX,"(2,000,000)"\nWTI,1e6\n',
        "SPX;4.000.000,00\r\nNDX;-2.000.000,00\r\nWTI;1.000.000,00\r\n",
        "The book today\n\nticker,sector,usd\nSPX,shares,4e6\nNDX,shares,-2e6\n\nWTI,oil,1e6\n",
        "SPX,NDX,WTI\n4000000,-2000000,1000000\n",
    ],
)
def test_positions_are_typed_or_read_from_a_file(cli, joint, flags):
    if isinstance(flags, str):
        Path("held.csv").write_text(flags)
        flags = ["--positions=held.csv"]
    found = printed(cli, "risk", "joint", "--horizon=3", "--probability=0.025,0.01", *flags)
    theirs = joint.risk(3, tail_probabilities=[0.01, 0.025], positions=POSITIONS)
    np.testing.assert_allclose(found[RISKS], theirs[RISKS], 1e-12)


def test_weights_stresses_and_forecasts_take_the_same_flags(cli, joint):
    Path("w.csv").write_text("share,weight\nSPX,60%\nNDX,40%\nWTI,\n")
    own = {"weights": [0.6, 0.4, 0], "stress": {"SPX": [-3, -1], "NDX": [-2, 0], "WTI": [0, 1]}}
    flags = ["--weights=w.csv", "--stress=SPX=-3,-1,NDX=-2,0", "--stress=WTI=0,1"]
    found = printed(cli, "risk", "joint", "--horizon=5", "--contributions", *flags)
    np.testing.assert_allclose(found[RISKS], joint.contributions(5, **own)[RISKS], 1e-12)
    rows = printed(cli, "forecast", "joint", "--weights=w.csv", "--probability=0.1")
    assert set(rows.probability.dropna()) == {0.1}
    assert "volsim risk gives the second alone" in cli("forecast", "joint")[1]
    assert "return[NDX]" in cli("simulate", "joint", "--paths=50", "--stress=-4")[1]


@pytest.mark.parametrize(
    ("flag", "file", "message"),
    [
        ("SPY=1", "", "positions names ['SPY']"),
        ("SPX=4,000,000", "", "needs one number for 'SPX', with no commas"),
        ("SPX=1,SPX=2", "", "has 'SPX' more than once"),
        ("lost.csv", "", "'lost.csv', which is no number and no file"),
        ("held.csv", "name,usd\nSPX,1\nNDX,2\nWTI,tbd\n", "row 4, column \"usd\": 'tbd' is not a"),
        ("held.csv", "name,usd\nSPX,1\nSPX,2\n", "has 'SPX' more than once"),
        ("held.csv", "name,usd\nSPX,1\nNDX,n/a\nWTI,3\n", "row 3, column \"usd\": 'n/a' is not a"),
    ],
)
def test_bad_positions_are_refused_by_name(cli, joint, flag, file, message):
    Path("held.csv").write_text(file)
    status, _, error = cli("risk", "joint", f"--positions={flag}")
    assert (status, message in error) == (2, True), error
