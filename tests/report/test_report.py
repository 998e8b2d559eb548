import html
import json
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from matplotlib.figure import Figure

import volsim
from tests.helpers import bundled, calibration, fit_job, run, small_job, sp500
from volsim.report import calibration as ranks_report
from volsim.report import fit, page, study
from volsim.report.figures import distributions
from volsim.report.figures.plots import Drawn, Plot
from volsim.report.figures.sweeps import Arrangement
from volsim.results.selection import Selection

HOSTILE = '"><script>alert(1)</script> $\\x$ ../é中'

# The report runs no script, so a page around it does the looking.
INSPECTOR = """<iframe src="report.html" width="900" onload="
const page = this.contentDocument, all = (what) => [...page.querySelectorAll(what)];
document.title = JSON.stringify({
  images: all('img').map((image) => image.naturalWidth),
  scripts: page.scripts.length,
  cells: all('td').map((cell) => cell.textContent),
  anchors: all('nav a').map((link) => page.querySelector(link.hash + ' h2').textContent),
  fits: page.documentElement.scrollWidth <= 900,
})"></iframe>"""


def plots(kind, results, *arguments, **where):
    sections = kind.sections(Selection(results._snapshot, where), *arguments)
    return {each.name: each for own in sections for each in own.blocks if isinstance(each, Plot)}


def axes_of(plot):
    plot.draw(figure := Figure(layout="constrained"))
    return figure.axes


def test_a_report_in_chromium(cli):
    if not (browser := shutil.which("chromium-headless-shell") or shutil.which("chromium")):
        pytest.skip("needs Chromium")
    job = small_job()
    job["estimators"] = {HOSTILE: job["estimators"]["mle"]}
    run(job, "out")
    assert cli("report", "out", "--where=parameter=sigma2", "--figures=pdf")[:2] == (
        0,
        "out/report.html\n",
    )
    Path("out/inspector.html").write_text(INSPECTOR)
    switches = (
        "headless no-sandbox disable-gpu disable-quic no-first-run disable-background-networking "
        "disable-component-update disable-sync allow-file-access-from-files user-data-dir=profile"
    )
    command = [browser, *(f"--{each}" for each in switches.split()), "--dump-dom"]
    command += [
        "--host-resolver-rules=MAP * ~NOTFOUND",
        Path("out/inspector.html").absolute().as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=180).stdout
    seen = json.loads(html.unescape(re.search("<title>(.*)</title>", dom)[1]))
    figures = list(Path("out/figures").iterdir())
    assert len(seen["images"]) == len(figures) == 9
    assert min(seen["images"]) > 500
    assert all(path.read_bytes().startswith(b"%PDF") for path in figures)
    assert (seen["scripts"], seen["fits"], HOSTILE in seen["cells"]) == (0, True, True)
    assert seen["anchors"] == ["Summary", "sigma2", "Failures", "The run"]


def test_the_figures_of_a_study_are_its_summary(tmp_path):
    results = bundled(
        "rho-sweep", tmp_path, "replicates=20", "simulate.sweep.rho=[-0.9, 0, 0.5, 0.9]"
    )
    found = plots(study, results, None, parameter="rho")
    rows = results.summary.query("parameter == 'rho' and estimator == 'mle'")
    (axes,) = axes_of(found["mean of rho against rho"])
    names = [text.get_text() for text in axes.figure.legends[0].texts]
    assert names == [f"{e}, n = {n}" for e in ("mle", "exact") for n in (10, 15, 20)] + ["45° line"]
    first = rows[rows.n == 10]
    np.testing.assert_array_equal(axes.lines[0].get_xydata(), first[["rho", "mean"]])
    band = axes.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == pytest.approx((first["mean"] + 1.96 * first.mean_mcse).max())
    grid = axes_of(found["bias of rho map"])[0].images[0].get_array()
    np.testing.assert_array_equal(grid, rows.pivot(index="n", columns="rho", values="bias"))
    heights, edges, _ = axes_of(found["distribution of rho"])[0].patches[0].get_data()
    assert 0.85 < heights @ np.diff(edges) <= 1 + 1e-12
    assert "mean of rho against n" in plots(study, results, "n", parameter="rho")


def test_settings_that_move_together_make_one_line_and_a_missing_one_a_level():
    rows = [{"a": i, "b": -i, "estimator": "x"} for i in range(3)]
    layout = Arrangement.of([*rows, {"a": None, "b": None, "estimator": "y"}], list(rows[0]), None)
    assert [(line.keys, len(line.rows)) for line in layout.lines] == [([], 3), ([], 1)]


def test_a_page_stays_under_its_limit_and_every_section_has_a_share():
    sections = [page.Section(str(i), [Plot("", "", None)] * 50) for i in range(20)]
    text = page.page("", sections, lambda plot: Drawn(bytes(50_000), (1, 1), True, None))
    assert 9e6 < len(text) < 1e7
    assert all(b"<img" in each and b"left out" in each for each in text.split(b"<section")[1:])


def test_every_figure_of_fits_and_calibrations_draws(tmp_path):
    y = sp500()[:300]
    found = (
        plots(fit, run(fit_job(tmp_path), tmp_path / "fit"), series="long", parameter=["mu", "phi"])
        | plots(fit, volsim.fit(y.to_numpy(), "swarch.mle", horizon=1))
        | plots(fit, volsim.fit(y, "garch.mle", rolling={"window": 280}))
    )
    kinds = {name.split()[0] for name in found}
    assert kinds == {
        "estimates",
        "volatility",
        "forecasts",
        "chains",
        "residuals",
        "regimes",
        "returns",
        "rolling",
    }
    assert all(axes.has_data() for plot in found.values() for axes in axes_of(plot))
    calibration(tmp_path / "ranks", "sv.bayes", 20, draws=20, burn_in=5)
    (plot,) = plots(ranks_report, volsim.load(tmp_path / "ranks")).values()
    assert [sum(axes.containers[0].datavalues) for axes in axes_of(plot)] == [20] * 3


def test_a_study_in_which_everything_fails_still_has_a_report(tmp_path):
    job = small_job(
        simulate={"model": "arima"},
        estimators={"a": {"method": volsim.estimator(lambda data: 1 / 0)}},
    )
    text = Path(run(job, tmp_path).report()).read_text()
    assert "exception: ZeroDivisionError" in text
    assert text.count("<img") == 1


def test_autocorrelations_are_statsmodels():
    from statsmodels.tsa.stattools import acovf

    x = np.random.default_rng(0).normal(size=99).cumsum()
    np.testing.assert_allclose(distributions.autocorrelations(x[None], 9), acovf(x)[:10] / x.var())
