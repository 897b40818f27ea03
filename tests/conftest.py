import os
import random
import signal
import sys

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import settings

from qepi_agents import PI, QEPI, VI, SoftVI

# For the workers, which fill the cores already. Their idle threads of torch and BLAS would spin.
os.environ.setdefault("OMP_NUM_THREADS", "1")

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=25)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def ctrl_c_interrupts():
    """A shell's background jobs ignore Ctrl-C, and the tests that press it would wait for ever."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def seeded(monkeypatch):
    """Seeds the global generators, and the entropy of each NumPy generator that gets no seed."""
    monkeypatch.setattr("numpy.random.bit_generator.randbits", random.Random(0).getrandbits)
    random.seed(0)
    np.random.seed(0)  # noqa: NPY002
    if torch := sys.modules.get("torch"):
        torch.manual_seed(0)


@pytest.fixture(autouse=True)
def no_dwave_cloud(monkeypatch):
    """No test may build a real cloud client. One that needs a client patches in its own."""

    def refuse(*args, **kwargs):
        pytest.fail("A test reached for the D-Wave cloud.")

    monkeypatch.setattr("dwave.cloud.client.base.Client.__init__", refuse)
    monkeypatch.setattr("dwave.cloud.client.base.Client.from_config", refuse)


@pytest.fixture(params=[VI, SoftVI, PI, QEPI])
def algorithm(request):
    return request.param


@pytest.fixture
def short_rollouts(monkeypatch):
    """For a handful of states that are counted in episodes, where a tenth of the steps will do."""
    monkeypatch.setattr("qepi_envs.extraction.enumeration.builder._ROLLOUT_STEPS", 20_000)


@pytest.fixture
def car():
    return gym.make("MountainCar-v0")
