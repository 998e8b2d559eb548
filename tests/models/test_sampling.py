import numpy as np
import pytest
from ray import cloudpickle
from scipy import stats

import volsim
from tests.helpers import assert_mean, estimate, findings, python, run, simulate
from volsim.core.batch import Batch
from volsim.core.settings import build
from volsim.models.registry import PROCESSES
from volsim.spec.job import load_job
from volsim.spec.source import plain

TARGETS = [
    ({"density": {"normal": [1, 0.8]}}, stats.norm(1, 0.8)),
    ({"density": {"t": [12]}}, stats.t(12)),
    ({"density": {"gamma": [3, 2]}}, stats.gamma(3, scale=0.5)),
    ({"density": {"inverse_gamma": [14, 9]}}, stats.invgamma(14, scale=9)),
    ({"density": {"exponential": [2]}}, stats.expon(scale=0.5)),
    ({"density": {"beta": [2, 5]}}, stats.beta(2, 5)),
    ({"lower": 1, "upper": 3}, stats.truncnorm(1, 3)),
]
PROPOSAL = {"proposal_mean": 0.5, "proposal_sd": 1.5, "proposal_nu": 5}
METHODS = [
    ("rejection", PROPOSAL),
    ("ratio_of_uniforms", {}),
    ("resampling", PROPOSAL | {"candidates": 3000}),
    *(
        ("metropolis", PROPOSAL | {"sampler": c, "burn_in": 200})
        for c in ("independence", "random_walk", "tailored")
    ),
]


def moments(law):
    return [law.moment(power) for power in (1, 2, 3)]


@pytest.mark.parametrize(("settings", "law"), TARGETS)
def test_the_truth_and_the_draws_are_scipys(settings, law):
    truth = build(PROCESSES["target"], settings, "").truth()
    assert [truth[f"moment_{power}"] for power in (1, 2, 3)] == pytest.approx(
        moments(law), rel=1e-6, abs=1e-7
    )
    assert stats.kstest(volsim.simulate("target", n=100_000, **settings).y, law.cdf).pvalue > 1e-5


@pytest.mark.parametrize(("settings", "law"), TARGETS[1:3] + TARGETS[-2:])
@pytest.mark.parametrize(("method", "own"), METHODS)
def test_each_method_finds_the_moments_and_knows_its_error(settings, law, method, own):
    table = estimate(f"target.{method}", simulate("target", 200, n=3000, **settings), **own)
    assert_mean(table[:, :3, 0], moments(law))
    assert_mean(np.square((table[:, 0, 0] - law.mean()) / table[:, 0, 1]), 1)


@pytest.mark.parametrize(
    ("settings", "mean"),
    [
        ({"density": lambda x: np.logaddexp(-50 * (x + 20) ** 2, -50 * (x - 21) ** 2)}, 0.5),
        ({"density": lambda x: np.where((x > -0.4) & (x < 1), 0, -np.inf)}, 0.3),
        ({"density": stats.gamma(0.5).logpdf, "lower": 0}, 0.5),
        ({"density": stats.beta(1, 0.1).logpdf, "lower": 0, "upper": 1}, None),
        ({"density": {"beta": [1, 0.1]}}, 1 / 1.1),
    ],
)
def test_the_truth_of_an_awkward_density_is_right_or_null(settings, mean):
    found = build(PROCESSES["target"], plain(settings), "").truth().get("moment_1")
    assert found == (mean and pytest.approx(mean, rel=1e-5))


def test_a_chain_does_not_start_at_a_pole():
    process = build(PROCESSES["target"], {"density": {"gamma": [0.9, 1]}}, "")
    nothing = Batch(process.layout(), np.empty((200, 0)), None)
    assert_mean(estimate("target.metropolis", nothing, sampler="random_walk")[:, 0, 0], 0.9)


def test_the_acceptance_rates_are_their_closed_forms():
    batch = simulate("target", 200, n=5000)
    for method, own, rate in [
        ("rejection", {"proposal_mean": 1}, np.exp(-1 / 6) / 2),
        ("ratio_of_uniforms", {}, np.sqrt(np.pi * np.e) / 4),
        ("metropolis", {"sampler": "random_walk", "proposal_sd": 2}, 0.5),
    ]:
        assert_mean(estimate(f"target.{method}", batch, **own)[:, 3, 0], rate)
    assert estimate("target.metropolis", batch, sampler="tailored")[:, 3, 0].min() > 0.999
    assert estimate("target.rejection", batch, proposal_sd=1)[:, 3, 0].min() == 1


@pytest.mark.parametrize(
    ("density", "method", "own"),
    [
        ({"normal": [0, 1]}, "rejection", {"proposal_sd": 0.5}),
        ({"normal": [0, 1]}, "rejection", {"proposal_sd": 1, "proposal_mean": 0.001}),
        ({"t": [30]}, "rejection", {"proposal_sd": 5}),
        ({"gamma": [0.5, 1]}, "rejection", {"proposal_nu": 3}),
        ({"gamma": [0.5, 1]}, "ratio_of_uniforms", {}),
        ({"t": [0.5]}, "ratio_of_uniforms", {}),
    ],
)
def test_without_a_bound_the_cell_fails_and_says_why(tmp_path, density, method, own):
    estimators = {"a": {"method": f"target.{method}", **own}, "b": {"method": "target.metropolis"}}
    job = {
        "replicates": 5,
        "simulate": {"model": "target", "density": density},
        "estimators": estimators,
    }
    results = run(job, tmp_path)
    assert results.summary.groupby("estimator").failed.max().tolist() == [5, 0]
    assert "has no bound" in results.notes[0]


def test_a_moment_that_does_not_exist_has_no_truth_and_a_poor_proposal_is_flagged():
    assert list(build(PROCESSES["target"], {"density": {"t": [3]}}, "").truth()) == [
        "moment_1",
        "moment_2",
        "const",
    ]
    far = {"proposal_mean": 3, "proposal_sd": 0.5}
    for method in ("target.resampling", "target.metropolis"):
        assert findings(method, simulate("target", 16), **far).warnings["low_ess"].all()


_ELSEWHERE = """
import pickle, sys, numpy
targets = [cell.layout.target for cell in pickle.loads(bytes.fromhex(sys.argv[1]))]
print([round(f.log(numpy.zeros(1)).item() / c, 2) for f, c in zip(targets, (2, 1, 1))])
"""


def test_a_users_density_travels_to_the_workers_and_can_be_swept(tmp_path):
    source = (
        "import numpy as np\ndef two(x):\n    return np.logaddexp(-(x + 2)**2 / 2, -(x - 4)**2 / 2)"
    )
    (tmp_path / "mine.py").write_text(source)
    densities = [f"{tmp_path}/mine.py:two", lambda x: -abs(x - 1), {"normal": [1, 1]}]
    estimators = {"a": {"method": "target.rejection", "proposal_sd": 5, "proposal_nu": 5}}
    job = {"replicates": 64, "simulate": {"model": "target", "sweep": {"density": densities}}}
    summary = run(job | {"estimators": estimators}, tmp_path / "out").summary
    cells = cloudpickle.dumps([entry.cell for entry in load_job(job | {"estimators": estimators})])
    (tmp_path / "mine.py").unlink()  # a worker gets only the cell
    assert python(_ELSEWHERE, cells.hex()) == "[-1.0, -1.0, -0.5]\n"
    rows = summary.query("parameter == 'moment_2'")
    assert rows.truth.tolist() == pytest.approx([11, 3, 2])
    assert rows.density.tolist()[::2] == ["code/mine.py:two", '{"normal": [1.0, 1.0]}']
    assert (abs(rows.bias) < 4.5 * rows.bias_mcse).all()


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"density": {"cauchy": [1]}}, "has no distribution called cauchy"),
        ({"density": {"beta": [1, 1]}, "lower": 2}, "leave the density no room"),
        ({"density": lambda x: 0 * x}, "has no finite integral"),
        ({"density": lambda x: -np.sum(x * x)}, "a value for each point"),
        ({"density": {"gamma": [0.5, 1]}}, "has a pole"),
        ({"density": lambda x: float(x)}, "fails on an array, with TypeError"),
        ({"density": lambda x: np.log(abs(x - 1001) < 1e-3)}, "Give lower and upper"),
    ],
)
def test_a_bad_density_is_refused(settings, words):
    with pytest.raises(volsim.InputError, match=words):
        volsim.simulate("target", **settings)


def test_the_methods_need_a_target():
    with pytest.raises(volsim.InputError, match='needs a study with model = "target"'):
        volsim.fit(np.arange(9.0), "target.rejection")
