"""The code of the job wild-bootstrap."""

import numpy as np

import volsim


@volsim.process(batch=True)
def broken_walk(rng, datasets, n=100, later_sd=0.2, share_before=0.2):
    """A random walk whose steps have an sd of 1 at first, and then another."""
    sd = np.where(np.arange(n) < share_before * n, 1.0, later_sd)
    return (sd * rng.normal(size=(datasets, n))).cumsum(axis=1)


@volsim.estimator(parameters=["t"])
def wild_dickey_fuller(data, rng, draws=399):
    """Each bootstrap walk has the data's steps with random signs, and so their variances."""
    steps = np.diff(data.y) * rng.choice([-1, 1], (draws, len(data.y) - 1))
    walks = np.insert(steps, 0, 0.0, axis=1).cumsum(axis=1)
    t = volsim.batch.fit(data.y, "adf", lags=0)["t"].estimate
    drawn = volsim.batch.fit(walks, "adf", lags=0)["t"].estimate
    return volsim.Estimate(t, p_value=(1 + (drawn <= t).sum()) / (draws + 1))
