"""What the tests of paid samplers share."""

import re
import signal
import threading
import time

import dimod
import pytest

from qepi_agents import QEPI, ApproxQEPI, ConvergenceWarning
from qepi_agents.dwave import threads
from tests.approx_envs import Match
from tests.oracles import CAR

PENDING = {"status": "PENDING"}


def make(sampler, budget=None, kwargs=None, **options):
    options = {"grid": 4, "gamma": 0.5, "seed": 0, **options}
    return QEPI(CAR, sampler=sampler, sampler_kwargs=kwargs, max_sampler_calls=budget, **options)


def make_approx(sampler, budget=None, kwargs=None):
    options = {"sampler": sampler, "sampler_kwargs": kwargs, "max_sampler_calls": budget}
    return ApproxQEPI(Match(), features=4, seed=0, **options)


def spend(agent, *timesteps):
    with pytest.warns(ConvergenceWarning, match="budget"):
        return agent.learn(*timesteps)


def staged(*faults, then=None):
    """A hook that gives these outcomes in turn. Errors are raised, and functions called."""
    remaining = iter(faults)

    def hook(_):
        outcome = next(remaining, then)
        if isinstance(outcome, Exception):
            raise outcome
        return outcome() if callable(outcome) else outcome

    return hook


def promised(caplog):
    calls, seconds = re.search(
        r"at most (\d+) calls.*at most ([\d.]+) seconds", caplog.text
    ).groups()
    return int(calls), float(seconds)


def charged(agent):
    return sum(record.get("charged_seconds", 0) for record in agent.history)


def press_ctrl_c():
    signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)


def wait_until(condition):
    deadline = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.002)


def wait_for_stragglers():
    wait_until(lambda: not threads._restore)


class Wrapper(dimod.Sampler):
    """A user's sampler, which declares no children. `use(held, bqm)` does its work."""

    parameters, properties = {}, {}

    def __init__(self, held, use):
        self.held, self.use = held, use

    def sample(self, bqm):
        return self.use(self.held, bqm)
