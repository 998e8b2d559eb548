import contextlib

import pytest

from tests.cluster.services import Cluster, s3_server


@pytest.fixture(scope="session")
def s3_environment():
    with s3_server() as (_, environment):
        yield environment


@pytest.fixture
def s3(s3_environment, monkeypatch):
    for name, value in s3_environment.items():
        monkeypatch.setenv(name, value)


@pytest.fixture(scope="module")
def cluster(s3_environment):
    with contextlib.ExitStack() as stack:
        yield Cluster(stack, s3_environment)
