"""A job that lasts long enough to be disturbed, however fast or busy the machine is."""

from tests.helpers import run
from volsim.engine.embedded import environment

CODE = """
import os, time
import volsim

@volsim.estimator(parameters="rho")
def unhurried(data, rng):
    time.sleep(float(os.environ.get("PAUSE", 0.004)))
    return data.y[0] + rng.normal()
"""
REPLICATES = 3000
JOB = """
replicates = 1000
[simulate]
model = "ar1_errors"
sweep.rho = [0, 0.5, 0.9]
[estimators.a]
method = "unhurried.py:unhurried"
"""


def write_job(folder):
    (folder / "unhurried.py").write_text(CODE)
    (folder / "job.toml").write_text(JOB)
    return folder / "job.toml"


def undisturbed_run(folder):
    with environment({"PAUSE": "0"}):
        return run(write_job(folder), folder / "undisturbed")
