"""Write the simulated files that the bundled fits read: `python jobs/data/make.py`."""

from pathlib import Path

import numpy as np
import pandas as pd

import volsim


def save(table: pd.DataFrame, name: str, title: str, digits: int) -> None:
    text = table.rename_axis("date").to_csv(float_format=f"%.{digits}f", lineterminator="\n")
    Path(__file__).with_name(name).write_text(f"SIMULATED by volsim: {title}\n{text}")


def ozone() -> None:
    """Daily maxima that scatter about a weekly level with stochastic volatility."""
    days, regions = pd.date_range("2008-01-01", "2010-12-31"), {}
    for seed, (region, mean) in enumerate(
        {"NE": 83, "NW": 85, "CE": 88, "SE": 91, "SW": 98}.items()
    ):
        weekly = volsim.simulate("sv", seed=seed, n=158, mu=-4, phi=0.3, sigma=0.6).y.to_numpy()
        daily = volsim.simulate("sv", seed=seed, n=len(days), mu=-3, sigma=0).y.to_numpy()
        regions[region] = mean / 1000 * np.exp(weekly[(np.arange(len(days)) + 1) // 7] + daily)
    save(pd.DataFrame(regions, days), "simulated-ozone.csv", "these are not measurements", 3)


def rupee() -> None:
    """Rounding a quiet rate to two decimals is what makes so many returns zero."""
    days = pd.bdate_range("1996-12-12", "2003-03-30")
    returns = volsim.simulate("sv", n=len(days), beta=[0.015], mu=-5, phi=0.93, sigma=0.6).y
    rate = pd.DataFrame({"rate": 35.8 * np.exp(returns.cumsum().to_numpy() / 100)}, days)
    save(rate, "simulated-rupee.csv", "these are not market rates", 2)


if __name__ == "__main__":
    ozone()
    rupee()
