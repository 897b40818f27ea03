import pytest

from qepi_agents.sampling import meter
from tests.sampling.leap import Leap


@pytest.fixture(autouse=True)
def no_pauses(monkeypatch):
    monkeypatch.setattr(meter, "RETRY_SECONDS", (0, 0, 0))


@pytest.fixture
def leap(tmp_path):
    with Leap().serving(tmp_path) as service:
        yield service
