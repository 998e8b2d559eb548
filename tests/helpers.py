import hashlib
import json
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd

import volsim
from volsim.api.fits import results_of
from volsim.core.batch import Batch, Layout
from volsim.core.settings import build
from volsim.engine.driver import run_job
from volsim.engine.options import Options
from volsim.models.registry import METHODS, PROCESSES
from volsim.numerics.streams import Streams, digest
from volsim.results.jobs import load_job

VOLSIM = [sys.executable, "-m", "volsim"]


def streams(count, name="test"):
    return Streams(digest(name), range(count))


def simulate(model, count, **settings):
    return build(PROCESSES[model], settings, "").simulate(streams(count))


def batch_of(y, x):
    return Batch(Layout(y.shape[1], x.shape[-1]), y, np.broadcast_to(x, (*y.shape, x.shape[-1])))


def findings(method, batch, **settings):
    estimator = build(METHODS[method], settings, "")
    estimator.check((batch := estimator.view(batch)).layout)
    with np.errstate(all="ignore"):  # as a worker does
        return estimator.estimate(batch, streams(len(batch.y), "estimator"))


def estimate(method, batch, **settings):
    """The table of (datasets, parameters, columns), where no dataset may fail."""
    found = findings(method, batch, **settings)
    assert not any(failed.any() for failed in found.failures.values())
    return found.table


def assert_mean(values, expected=0.0):
    """Each column's mean is as expected, within 4.5 standard errors."""
    values = np.asarray(values, float)
    z = (values.mean(axis=0) - expected) / values.std(axis=0) * np.sqrt(len(values))
    assert np.all(np.abs(z) < 4.5), z


def assert_calibrated(table, truth):
    """What must hold when `truth` was drawn from the prior and the data from `truth`."""
    mean, sd, lower, upper = np.moveaxis(table[:, : truth.shape[1], :4], 2, 0)
    z = (truth - mean) / sd
    assert_mean(z)
    assert_mean(z * z, 1)
    assert_mean(z * (mean - mean.mean(axis=0)))
    assert_mean(truth < lower, 0.025)
    assert_mean(truth > upper, 0.025)


def calibration(out, method, replicates=640, n=24, regressors=1, **settings):
    job = {
        "replicates": replicates,
        "calibrate": {"n": n, "regressors": regressors},
        "estimators": {"a": {"method": method, "burn_in": 200, "draws": 600} | settings},
    }
    return run(job, out).summary.set_index("parameter")


def fixed(**values):
    return {name: {"fixed": value} for name, value in values.items()}


def sp500():
    from arch.data import sp500

    return (100 * np.log(sp500.load()["Adj Close"]).diff()).dropna()


def macro():
    """Quarterly US series, 1959 to 2009."""
    from statsmodels.datasets import macrodata

    return macrodata.load_pandas().data


def point(fit, column="estimate"):
    return fit.summary.set_index("parameter")[column]


def small_job(**changes):
    """A few cells of a cheap and a sampling estimator."""
    bayes = {"method": "ar1_errors.bayes", "burn_in": 20, "draws": 100, "sweep": {"thin": [1, 2]}}
    return {
        "replicates": 50,
        "simulate": {"model": "ar1_errors", "sweep": {"rho": [0.0, 0.5], "n": [10, 20]}},
        "estimators": {"mle": {"method": "ar1_errors.mle"}, "bayes": bayes},
    } | changes


def fit_job(folder):
    """A long series, one too short for QML, and one that nothing can fit."""
    prices = 50 * np.exp(simulate("sv", 2, n=80, phi=0.8, sigma=0.8).y.cumsum(axis=1) / 100)
    prices[1, :65] = np.nan
    table = pd.DataFrame({"long": prices[0], "short": prices[1], "flat": 5})
    table.set_index(pd.bdate_range("2020-01-01", periods=80)).to_csv(folder / "prices.csv")
    bayes = {"method": "sv.bayes", "chains": 20, "burn_in": 20, "draws": 40}
    return {
        "data": {"path": str(folder / "prices.csv"), "transform": "log_returns"},
        "estimators": {"bayes": bayes, "qml": {"method": "sv.qml"}},
    }


def same_fit(one, other):
    tables = ("summary", "draws", "volatility", "forecasts", "diagnostics", "residual_tests")
    return all(getattr(one, name).equals(getattr(other, name)) for name in tables)


def run(job, out, **options):
    return volsim.run(job, out, **{"workers": 0, "progress": False} | options)


def bundled(name, out, *assignments):
    return results_of(run_job(load_job(name, assignments), Options(out, workers=0, progress=False)))


def bits(results, where="true"):
    """The number of stored rows, and a hash of every bit of them."""
    rows = results.query(f"FROM estimates WHERE {where}")
    assert len(rows)
    rows = rows[sorted(rows)]
    text = rows.sort_values(list(rows)).to_csv(index=False, float_format=lambda x: float(x).hex())
    return len(rows), hashlib.sha256(text.encode()).hexdigest()


def contents(folder):
    return {
        str(path.relative_to(folder)): hashlib.sha256(path.read_bytes()).hexdigest()
        for path in folder.rglob("*")
        if path.is_file() and path.name != ".volsim.lock"
    }


def computed(out):
    """The replicates that the last run computed."""
    return json.loads(Path(out, "run.json").read_text())["timings"]["replicates"]


def flipped(content, bit):
    changed = bytearray(content)
    changed[bit // 8] ^= 1 << bit % 8
    return bytes(changed)


def wait_for(condition, seconds=180):
    deadline = time.monotonic() + seconds
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(0.2)
    return result


def python(code, *arguments, **options):
    done = subprocess.run(
        [sys.executable, "-c", code, *arguments], capture_output=True, text=True, **options
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def cosine_test(x, overlap=0):
    """The mean, its equal-weighted cosine error and the p-value, by SciPy's transform."""
    from scipy import fft, stats

    from volsim.inference.backtests import degrees_of_freedom

    nu = degrees_of_freedom(x := np.asarray(x), overlap)
    se = np.sqrt(np.mean(fft.dct(x, norm="ortho")[1 : 1 + nu] ** 2) / len(x))
    return x.mean(), se, 2 * stats.t.sf(abs(x.mean() / se), nu)
