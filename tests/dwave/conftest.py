import pytest

from qepi_agents.dwave import cloud, faults
from tests.dwave.leap import Leap


@pytest.fixture(autouse=True)
def unhurried(monkeypatch):
    """No pauses between retries, and clearing up is waited for, however busy the machine."""
    monkeypatch.setattr(faults, "RETRY_SECONDS", (0, 0, 0))
    monkeypatch.setattr(cloud, "_PAUSE_AFTER_NO_NEWS", 0)
    monkeypatch.setattr(cloud, "PATIENCE", 30)


@pytest.fixture(scope="session")
def clique_cache(tmp_path_factory):
    return tmp_path_factory.mktemp("cliques")


@pytest.fixture
def leap(clique_cache):
    with Leap().serving(clique_cache) as service:
        yield service
