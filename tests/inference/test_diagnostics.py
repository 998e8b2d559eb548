"""coda.csv is from coda 0.19-4: `python -m tests.inference.test_diagnostics` prints it again."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from arviz_stats import ess, mcse, rhat
from scipy import signal, stats

import volsim
from tests.helpers import assert_mean, run, streams
from volsim.fitting.summary import judge
from volsim.inference import diagnostics, paths
from volsim.models.registry import METHODS
from volsim.numerics import lane_count
from volsim.numerics.streams import standard_normals
from volsim.study.calibration import uniformity

HERE = Path(__file__).parent


def noise(count, length):
    out = np.empty((count, length))
    standard_normals(streams(count).states(), out)
    return out


def chains():
    e, t = noise(7, 6000), np.arange(6000)
    return pd.DataFrame(
        {
            "independent": 3 + e[0],
            "persistent": signal.lfilter([1], [1, -0.95], e[1]),
            "antithetic": signal.lfilter([1, 0.3], [1, 0.6], e[2]),
            "skewed": np.exp(signal.lfilter([0.5], [1, -0.5, -0.3], e[3])),
            "late": e[4] + 0.4 * (t < 1000),
            "drifting": e[5] + t / 20_000,
            "sticky": 10 + np.repeat(e[6, :600], 10),
        }
    )


def test_each_chains_diagnostics_are_codas():
    coda, draws = pd.read_csv(HERE / "coda.csv", index_col=0), chains().to_numpy().T
    ours = pd.DataFrame(diagnostics.by_chain(draws), coda.index).astype(float)
    ours["ess"] = diagnostics.effective_draws(np.resize(draws, (lane_count(), 6000)).T.copy())[
        : len(draws)
    ]
    ours[["hdi_lower", "hdi_upper"]] = [diagnostics.pooled(d[None], "mean")[-2:] for d in draws]
    ours["heidelberger_start"] += 1  # R counts from 1
    coda["heidelberger_precise"] = coda.heidelberger_precise.fillna(0)
    assert set(coda.heidelberger_stationary) == {0, 1}
    assert coda.heidelberger_start.max() > 1
    for name in coda:  # coda cuts its series for the p-value short, at 10⁻⁵
        slack = 2e-5 if name.endswith("p_value") else 0
        np.testing.assert_allclose(ours[name], coda[name], rtol=1e-8, atol=slack, err_msg=name)


def test_a_chain_far_from_stationary_fails_where_codas_short_series_would_pass_it():
    assert diagnostics.cramer_von_mises_tail(np.array([0.461, 0.743, 50, 5000])).round(
        3
    ).tolist() == [*(0.05, 0.01, 0, 0)]


def test_the_summary_is_what_arviz_makes_of_the_converted_draws():
    fit = volsim.fit(volsim.simulate("sv", n=80).y, "sv.bayes", draws=500)
    tree, summary = fit.to_arviz(), fit.summary.set_index("parameter")
    assert dict(tree.posterior.sizes) == {"chain": 4, "draw": 500}
    theirs = {
        "rhat": rhat(tree),
        "ess_bulk": ess(tree, method="bulk"),
        "ess_tail": ess(tree, method="tail", prob=(0.05, 0.95)),
        "mcse": mcse(tree),
        "estimate": tree.posterior.mean(),
    }
    for column, values in theirs.items():
        for name in ("mu", "phi", "sigma"):
            assert summary[column][name] == pytest.approx(float(values[name]), rel=1e-6)


def test_effective_draws_match_the_closed_form_at_any_scale():
    draws = signal.lfilter([1], [1, -0.8], noise(4, 20_000))
    for scale in (1e-30, 1, 1e30):
        found = diagnostics.pooled(draws * scale, "mean")
        assert found.ess_bulk == pytest.approx(80_000 / 9, rel=0.15)
        assert found.mcse == pytest.approx(scale * 5 / np.sqrt(80_000), rel=0.1)


def verdict(draws, moments=None):
    method = METHODS["sv.bayes"](chains=len(draws), draws=draws.shape[1])
    with np.errstate(all="ignore"):
        summary = diagnostics.pooled(draws, "mean")._asdict()
    return judge(method, {"phi": draws}, {"phi": summary}, moments)[:2]


@pytest.mark.parametrize(
    ("change", "warning", "words"),
    [
        (lambda d: d, None, ""),
        (lambda d: d[:1], None, ""),
        (lambda d: 0 * d, "stuck", "phi kept one value for 2,000 of 2,000 draws"),
        (lambda d: 0 * d[:1, :5], "stuck", "Do not use"),
        (lambda d: np.vstack([d] * 8 + [0 * d[:1]]), "stuck", "a chain is stuck"),
        (lambda d: np.where(np.arange(2000) > 1700, d[:, -1:], d), "stuck", "299 of 2,000"),
        (lambda d: d + np.arange(4)[:, None] / 4, "not_converged", "R-hat for phi is 1.0"),
        (lambda d: d[:1] + np.arange(2000) / 1000, "not_converged", "burn_in = 4000"),
        (lambda d: d[:, :5], "not_converged", "not known"),
        (lambda d: d[:1, :300], "low_ess", "needs 400. Try draws = "),
    ],
)
def test_the_verdict(change, warning, words):
    found, note = verdict(change(noise(4, 2000)))
    assert found == warning
    assert words in (note or "")


def test_chains_that_disagree_only_about_the_path_have_not_converged():
    moments = np.stack([paths.normal_moments(np.array([0.0, m]), np.ones(2)) for m in (0, 0, 0, 2)])
    assert "volatility path" in verdict(noise(4, 2000), moments)[1]


def test_a_study_records_effective_draws_and_geweke_without_changing_its_draws(tmp_path):
    bayes = {"method": "ar1_errors.bayes", "burn_in": 100, "draws": 4000, "chains": 2}
    bayes |= {"priors": {"rho": {"fixed": 0.5}, "sigma2": {"fixed": 1}}}  # independent draws
    estimators = {"plain": bayes, "checked": bayes | {"diagnostics": True}}
    job = {"replicates": 400, "simulate": {"model": "ar1_errors"}, "estimators": estimators}
    rows = run(job, tmp_path).query("FROM estimates ORDER BY replicate")
    plain, checked = (rows[rows.estimator == label].groupby("parameter") for label in estimators)
    assert list(plain.get_group("beta_2").estimate) == list(checked.get_group("beta_2").estimate)
    assert checked.get_group("ess_beta_2").estimate.median() == pytest.approx(8000, rel=0.01)
    assert stats.kstest(checked.get_group("geweke_beta_2").p_value, "uniform").pvalue > 1e-4


def test_the_test_of_ranks_has_its_size_and_some_power():
    z = noise(2000, 500)

    def rejected(values):
        return 1 - uniformity(stats.norm.cdf(values)[None], 0.05)[:, -1]

    assert_mean(rejected(z), 0.05)
    assert min(rejected(z + 0.25).mean(), rejected(z * 1.2).mean(), rejected(z * 0.8).mean()) > 0.95
    z[:, :260] = np.nan
    assert rejected(z).all()


if __name__ == "__main__":
    with tempfile.NamedTemporaryFile(suffix=".csv") as file:
        chains().to_csv(file.name, index=False)
        subprocess.run(["Rscript", HERE / "coda.R", file.name], check=True)
