"""The bundled jobs, at full size, against the tables that they are named for."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from tests.helpers import bundled, run

METHODS = {
    "m2se": "harvey.two_step",
    "mle": "{}.mle",
    "bmle": "harvey.bayes",
    "bayes": "ar1_errors.bayes",
    "exact": "ar1_errors.exact",
}
KEYS = ["n", "method", "burn_in", "draws", "parameter"]


def tolerance(error, rounding=0.0005):
    """Four standard errors of the difference between two studies of equal size."""
    return 4 * np.sqrt(2) * error + rounding


@pytest.mark.parametrize(
    ("model", "jobs"),
    [("harvey", ["heteroscedasticity", "burn-in"]), ("ar1_errors", ["autocorrelation"])],
)
def test_tables(model, jobs, tmp_path):
    ours = pd.concat(bundled(job, tmp_path / job).summary for job in jobs).reset_index()
    assert (ours.replicates == 10_000).all()
    assert ours.failed.max() <= 10
    ours["method"] = [METHODS[label].format(model) for label in ours.estimator]
    ours["n"] = ours.get("n", pd.Series(index=ours.index)).fillna(20)
    sampled = ours.method.str.endswith("bayes")
    ours.loc[sampled] = ours[sampled].fillna({"burn_in": 5000, "draws": 10_000})
    published = pd.read_csv(Path(__file__).with_name(f"{model}.csv"))
    published = published[~published.measure.isin(["skewness", "kurtosis"])]  # too noisy to gate on
    both = published.merge(ours.drop_duplicates(KEYS), on=KEYS)
    assert len(both) == len(published)
    misses = [
        (*row[KEYS], row.measure, row.value, row[row.measure])
        for _, row in both.iterrows()
        if not abs(row[row.measure] - row.value) <= tolerance(row[f"{row.measure}_mcse"])
    ]
    assert misses == []


def test_acceptance_peaks_at_c_of_1_2(tmp_path):
    widths = [
        f"estimators.{label}.sweep.c=[1.0, 1.1, 1.2, 1.3, 1.4]" for label in ("bmle", "bm2se")
    ]
    short = [
        f"estimators.{label}.{key}"
        for label in ("bmle", "bm2se")
        for key in ("burn_in=200", "draws=1500")
    ]
    summary = bundled("tuning-constant", tmp_path, *widths, *short).summary
    rates = summary[summary.parameter == "acceptance"].set_index(["estimator", "c"])
    assert rates["mean"].idxmax() == ("bmle", 1.2)
    peak = rates.loc["bmle", 1.2]
    assert peak["mean"] == pytest.approx(0.5078, abs=tolerance(peak.mean_mcse, 0.00005))
    assert (rates["mean"]["bmle"] > rates["mean"]["bm2se"]).all()


def test_mean_rho_by_sample_size(tmp_path):
    summary = bundled("rho-sweep", tmp_path, "simulate.rho=0.9").summary
    rho = summary[summary.parameter == "rho"].sort_values(["estimator", "n"])
    published = [0.369, 0.568, 0.661, 0.142, 0.422, 0.559]  # Bayes, then the MLE
    assert (abs(rho["mean"] - published) <= tolerance(rho.mean_mcse)).all()


def test_reported_errors_match_the_spread_over_seeds(tmp_path):
    job = {
        "replicates": 2000,
        "simulate": {"model": "ar1_errors", "design": "random", "beta": [0.5, 0.3], "rho": 0.7},
        "estimators": {"mle": {"method": "ar1_errors.mle"}},
    }
    seeds = 200
    runs = pd.concat(
        run(job | {"seed": seed}, tmp_path / str(seed)).summary for seed in range(seeds)
    )
    for _, rows in runs[runs.parameter.isin(["beta_2", "rho"])].groupby("parameter"):
        for name in (column.removesuffix("_mcse") for column in runs if column.endswith("_mcse")):
            ratio = np.sqrt((rows[f"{name}_mcse"] ** 2).mean()) / rows[name].std()
            assert ratio == pytest.approx(1, abs=4.5 / np.sqrt(2 * seeds)), name
