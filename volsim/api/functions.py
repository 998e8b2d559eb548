"""The functions that `volsim` exports. Each imports what it needs when it is called."""

import os
from typing import TYPE_CHECKING, Any, overload

if TYPE_CHECKING:
    from collections.abc import Callable, Mapping, Sequence

    import pandas as pd

    from volsim.api.fits import Backtest, Fit
    from volsim.api.results import Results

    Method = str | Callable[..., Any] | Mapping[str, Any]
    Methods = Method | Sequence[Method] | Mapping[str, Method]


def run(
    job: "str | os.PathLike[str] | Mapping[str, Any]",
    out: str | os.PathLike[str] | None = None,
    *,
    workers: int | None = None,
    overwrite: bool = False,
    progress: bool = True,
    address: str | None = None,
    metrics_port: int | None = None,
    refresh: bool = False,
) -> "Results":
    """Run a job, or the part of it that `out` does not hold yet, and return its results.

    job: a path, the name of a bundled job, or a dict shaped like a job file. In a dict, a
        Series, a DataFrame or an array can stand for the table `data`, or for its `path`.
    out: the results folder, or an s3:// URI. It defaults to results/<name>.
    workers: the number of Ray actors, or 0 to run in this process without Ray. By default the
        work starts in this process, and moves to an actor for each core if enough of it is left.
    overwrite: discard the stored results and start again.
    progress: show progress on standard error.
    address: "auto" or "host:port", to join the Ray cluster that this machine is a node of.
    metrics_port: serve Prometheus metrics on this port.
    refresh: run the job even if the folder has other data or settings, and keep those results too.

    Returns a `Study`, a `Fit` or a `Backtest`. A job that asks for only some of what `out` holds
    gets that part, and the folder keeps the rest. Raises `InputError` before any work is done, or
    `RunError` if the run stops early.

    >>> job = {
    ...     "replicates": 200,
    ...     "simulate": {"model": "garch", "sweep": {"n": [500, 2000]}},
    ...     "estimators": {"mle": {"method": "garch.mle"}},
    ... }
    >>> results = volsim.run(job, "results/garch", progress=False)
    >>> results.table("rmse", "n", "parameter", where={"parameter": "alpha_1"}).round(2)
    parameter  alpha_1
    n
    500           0.05
    2000          0.02
    """
    from volsim.api.fits import results_of
    from volsim.engine.driver import run_job
    from volsim.engine.options import Options
    from volsim.results.jobs import load_job

    options = Options(out, workers, overwrite, progress, address, metrics_port, refresh)
    checked = load_job(job)
    return results_of(run_job(checked, options), checked)._announced()


@overload
def fit(
    data: Any, method: "Methods", *, rolling: "Mapping[str, Any]", **more: Any
) -> "Backtest": ...


@overload
def fit(data: Any, method: "Methods", **more: Any) -> "Fit": ...


def fit(
    data: Any,
    method: "Methods",
    *,
    seed: int | None = None,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    refresh: bool = False,
    **settings: Any,
) -> "Results":
    """Fit one or more methods to each series in the data. It does not start Ray.

    data: a file's path, an array or a table (pandas, polars or Arrow).
    method: a name such as "garch.mle", "garch.bayes", "sv.bayes", "arima.mle" or "ols", or a
        function decorated with `volsim.estimator`. The command `volsim models` lists every method
        with its settings. For several, give a list, or a dict by label. Each of them can also be
        a dict of its `method` and its own settings.
    seed: the seed of the method's random draws. It is 1 by default, except inside your own process
        or estimator, where each call draws a new one from the replicate's stream.
    out: a folder for the results. Without one they stay in memory.
    overwrite: discard the results stored in `out` and start again.
    refresh: fit even if `out` has other data or settings, and keep those results too.
    settings: those of a job's [data] table, such as `transform`, `columns` and `regressors`, and
        those of the methods, each of which goes to every method that has it. `sweep` is a dict of
        settings with several values, and `rolling` a dict that makes the fit a backtest.

    Returns a `Fit`, or with `rolling` a `Backtest`.

    >>> returns = volsim.simulate("garch", n=1000, nu=6).y
    >>> volsim.fit(returns, "garch.mle", dist="t").params.index.tolist()
    ['const', 'omega', 'alpha_1', 'beta_1', 'nu']
    >>> rivals = {"normal": "garch.mle", "t": {"method": "garch.mle", "dist": "t"}}
    >>> volsim.fit(returns, rivals).compare()[["estimator", "bic_rank"]]
      estimator  bic_rank
    0         t         1
    1    normal         2
    """
    from volsim.api.fits import results_of
    from volsim.plugins.calls import seed_or_usual
    from volsim.results.jobs import OPEN_FIT
    from volsim.results.unsaved import Unsaved
    from volsim.spec.shorthand import fit_call

    job = fit_call(data, method, seed_or_usual(seed), settings, OPEN_FIT)
    if out is None:
        return results_of(Unsaved(job), job)._announced()
    from volsim.engine.driver import run_job
    from volsim.engine.options import Options

    options = Options(out, 0, overwrite, progress=False, refresh=refresh)
    return results_of(run_job(job, options), job)._announced()


def load(folder: str | os.PathLike[str]) -> "Results":
    """Open stored results, even those of a run that is still going.

    folder: the results folder, or its s3:// URI.

    Returns a `Study`, a `Fit` or a `Backtest`.

    >>> _ = volsim.fit(volsim.simulate("garch").y, "garch.mle", out="results/stored")
    >>> volsim.load("results/stored").complete
    True
    """
    from volsim.api.fits import results_of
    from volsim.api.results import announce
    from volsim.results.notes import about_missing_files
    from volsim.store.backends.local import open_folder
    from volsim.store.snapshot import Snapshot

    announce(about_missing_files(snapshot := Snapshot(open_folder(folder))))
    return results_of(snapshot)


def properties(model: str, *, lags: int = 10, **settings: Any) -> "pd.DataFrame":
    """The closed-form moments of a process.

    model: the name of the process, "arima" or "tv_gqarch_m".
    lags: the highest lag for properties that have one, such as autocovariances.
    settings: the process's own settings.

    Returns a DataFrame with a row for each `property` and `lag`. A moment that does not exist has
    no `value`, and a `note` that says why.

    >>> moments = volsim.properties("arima", lags=2, ar=0.5)
    >>> moments.query("property == 'autocorrelation'").value.tolist()
    [0.5, 0.25]
    """
    import pandas as pd

    from volsim.core.settings import build
    from volsim.errors import InputError
    from volsim.spec.shorthand import lone_process
    from volsim.spec.source import plain
    from volsim.spec.study import Lags

    rows = lone_process(model, settings).properties(build(Lags, plain({"lags": lags}), "").lags)
    if not rows:
        raise InputError(f"no properties of {model} are known in closed form. Simulate it instead")
    return pd.DataFrame(rows).astype({"lag": "Int64"})


def simulate(
    model: "str | Callable[..., Any]",
    *,
    seed: int | None = None,
    replicate: int = 0,
    **settings: Any,
) -> Any:
    """Simulate the dataset that one replicate sees in a study with this seed and these settings.

    model: the name of a process, such as "garch", "sv" or "arima", or a function decorated with
        `volsim.process`.
    seed: the seed of the study, which is taken not to set `common_shocks`. Its default is as in
        `volsim.fit`.
    replicate: the index of the replicate, from 0.
    settings: the process's own settings, such as the number of observations `n`.

    Returns a DataFrame of `y` and the regressors `x_2`, `x_3`, … (`x_1`, the constant, is
    left out). The series of "dcc" and "msv" are `y_1`, `y_2`, … If your own process returns a shape
    of its own, the result is that.

    >>> volsim.simulate("sv", n=500, phi=0.95).shape
    (500, 1)
    """
    import numpy as np

    from volsim.core.settings import build
    from volsim.errors import InputError
    from volsim.plugins.calls import seed_or_usual
    from volsim.plugins.isolation import in_this_process
    from volsim.spec.shorthand import lone_process
    from volsim.spec.source import plain
    from volsim.spec.study import WhichDataset, check_simulation
    from volsim.study.cell import dataset_of, fault_of, shock_streams

    check_simulation("", process := lone_process(model, settings))
    which = build(WhichDataset, plain({"seed": seed_or_usual(seed), "replicate": replicate}), "")
    replicates = range(which.replicate, which.replicate + 1)
    with np.errstate(all="ignore"), in_this_process() as errors:
        batch = process.simulate(shock_streams(process, which.seed, False, replicates))
    if which.replicate in errors:
        raise errors[which.replicate]
    if fault := fault_of(batch):
        raise InputError(f"{process.name} failed: {fault}")
    return dataset_of(batch)
