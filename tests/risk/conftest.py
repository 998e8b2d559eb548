import pandas as pd
import pytest
from arch.data import nasdaq, sp500, wti

import volsim
from tests.risk.plain import CANDIDATES, LOGS


@pytest.fixture(scope="session")
def prices():
    """Two share indices and crude oil, on the last 1,201 dates that they share."""
    each = {"SPX": sp500.load()["Adj Close"], "NDX": nasdaq.load()["Adj Close"]}
    return pd.DataFrame(each | {"WTI": wti.load().iloc[:, 0]}).dropna().tail(1201)


@pytest.fixture(scope="session")
def book(prices):
    return volsim.fit(prices, "garch.mle", sweep=CANDIDATES, **LOGS).best("bic")
