"""Whether one model can stand for all the environments of a vector environment."""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym
import numpy as np

from qepi_envs.diagnostics.episodes import Court, Policy, totals
from qepi_envs.diagnostics.findings import Finding, OfPlay
from qepi_envs.errors import brief
from qepi_envs.mdp.catalogue import key_of
from qepi_envs.mdp.interface import Interface
from qepi_envs.simulation.game import Clock, Game, sandbox, wander
from qepi_envs.simulation.layers import time_limit
from qepi_envs.simulation.settings import Settings
from qepi_envs.simulation.vector import all_envs, vector_layers

_EPISODES = 20
_STEPS = 6000  # of random play, shared among those that were set up otherwise


def check_vector(venv: Any, interface: Interface, policy: Policy) -> Iterator[Finding]:
    *_, innermost = vector_layers(venv)
    if options := next(filter(None, getattr(innermost, "_options", ())), None):
        yield OfPlay.RESET_OPTIONS(options=brief(options))
    first, *others = all_envs(venv)
    settings = Settings.of(first)
    # A rank or the name of a log may differ and change nothing, so play has the last word.
    odd = [
        (n, env) for n, env in enumerate(others, 1) if settings.differ_from(env, interface.actions)
    ]
    if not odd:
        return
    setting = interface, policy, _STEPS // (2 + len(odd))
    usual = _record(first, *setting)
    if usual == _record(first, *setting):
        differing = (number for number, env in odd if _record(env, *setting) != usual)
    else:  # it has noise that no seed controls
        earned = _returns(first, *setting)
        differing = (number for number, env in odd if _unlike(earned, _returns(env, *setting)))
    if number := next(differing, None):
        yield OfPlay.OTHERS_DIFFER(number=number)


def _returns(env: gym.Env, interface: Interface, policy: Policy, steps: int) -> np.ndarray:
    with sandbox(env, 0) as own:
        court = Court(own, interface, Clock(time_limit(env) or np.inf))
        court.play(policy, _EPISODES)
        court.left = steps
        return totals(court.play(policy, 10 * _EPISODES))


def _unlike(first: np.ndarray, second: np.ndarray) -> bool:
    luck = np.sqrt(first.var() / len(first) + second.var() / len(second))
    return abs(first.mean() - second.mean()) > 5 * luck + 0.1 * abs(first.mean())


def _record(env: gym.Env, interface: Interface, policy: Policy, steps: int) -> list[Any]:
    clock, space = Clock(time_limit(env) or np.inf), interface.observation_space
    with sandbox(env, 0) as own:
        game = Game(own, interface.actions, clock)
        record: list[Any] = [
            (game.step(game.actions[number]), game.over, key_of(space, game.observation))
            for number in wander(game, steps)
        ]
        return [*record, Court(own, interface, clock).play(policy, 1)[0].total]
