import pytest

from qepi_agents.tuning import search


@pytest.fixture
def brief_dyna(monkeypatch):
    """Dyna fits and plans once, and not a dozen times."""
    monkeypatch.setattr(search, "_DYNA_TIMESTEPS", 200)


@pytest.fixture
def no_dyna(monkeypatch):
    monkeypatch.setattr(search, "_DYNA_TIMESTEPS", 0)
