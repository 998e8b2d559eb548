from types import SimpleNamespace

import psutil
import pytest

from volsim import InputError
from volsim.engine.options import Options


@pytest.fixture(autouse=True)
def as_a_rayjob_in_a_pod(monkeypatch):
    mounts = [SimpleNamespace(mountpoint=path) for path in ("/", "/tmp", "/dev/shm", "/results")]
    monkeypatch.setattr(psutil, "disk_partitions", lambda all: mounts)
    monkeypatch.setenv("RAY_JOB_CONFIG_JSON_ENV_VAR", "{}")
    monkeypatch.setenv("KUBERNETES_SERVICE_HOST", "127.0.0.1")


@pytest.mark.parametrize(
    "out", [None, "here", "/home/volsim/x", "/tmp/x", "/dev/shm/x", "/results2"]
)
def test_a_folder_that_would_vanish_is_refused(out):
    with pytest.raises(InputError, match="would vanish"):
        Options(out).folder("study")


@pytest.mark.parametrize("out", ["/results", "/results/a/b", "s3://bucket/x"])
def test_a_volume_or_a_bucket_is_accepted(out):
    assert str(Options(out).folder("study")) == out
