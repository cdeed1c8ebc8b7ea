import pytest

from tests.brokers import Client
from tests.daemon.harness import Daemon


@pytest.fixture
def daemons(tmp_path):
    """Makes daemons that share a state directory. None may outlive the test."""
    made = []

    def make(url, pipeline=None, **tables):
        made.append(Daemon(tmp_path, url, pipeline, **tables))
        return made[-1]

    yield make
    for daemon in made:
        daemon.kill()
        print(daemon.log)


@pytest.fixture
def client(broker):
    with Client(broker.port, "out/#") as connected:
        yield connected
