"""Any finite MDP, as a Gymnasium environment."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qepi_envs.errors import brief
from qepi_envs.mdp.finite import MDP, store_of
from qepi_envs.mdp.toy_text import Entry


class MDPEnv(gym.Env[int, int]):
    """Observations are state numbers. A step gives the mean reward of its state and action.

    Args:
        mdp: A `FiniteMDP`.
        start: A weight for each state, by which the first state of an episode is drawn. By default,
            the distribution of the environment that `from_env` read, or else an equal weight for
            every state that is not terminal.
    """

    def __init__(self, mdp: MDP, *, start: Any = None) -> None:
        if not isinstance(mdp, MDP):
            raise TypeError(
                f"MDPEnv takes a FiniteMDP, such as a wrapper's .mdp; got {brief(mdp)}."
            )
        if start is None:
            start = store_of(mdp).start_weights()
        weights = np.asarray(start, float).ravel()
        if len(weights) != mdp.n_states or weights.min() < 0 or not 0 < weights.sum() < np.inf:
            raise ValueError(
                f"start must hold {mdp.n_states} weights, one per state, none negative and not "
                "all zero."
            )
        self.mdp = mdp
        self.observation_space = spaces.Discrete(mdp.n_states)  # type: ignore[assignment]
        self.action_space = spaces.Discrete(mdp.n_actions)  # type: ignore[assignment]
        self.initial_state_distrib = weights / weights.sum()
        self.P = _LazyTable(mdp)
        self.s: int | None = None

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[int, dict[str, Any]]:
        super().reset(seed=seed)
        self.s = int(self.np_random.choice(self.mdp.n_states, p=self.initial_state_distrib))
        return self.s, {}

    def step(self, action: int) -> tuple[int, float, bool, bool, dict[str, Any]]:
        if self.s is None:
            raise gym.error.ResetNeeded("Call reset before step.")
        if not self.action_space.contains(action):
            raise ValueError(f"action must be in {self.action_space}, got {action!r}.")
        if self.mdp.rewards[self.s, action] == -np.inf:
            raise ValueError(f"State {self.s} has only the actions {list(self.P[self.s])}.")
        entries = _entries(self.mdp, self.s, int(action))
        drawn = self.np_random.choice(len(entries), p=[entry[0] for entry in entries])
        chance, self.s, reward, terminated = entries[drawn]
        return self.s, reward, terminated, False, {"prob": chance}


def as_env(mdp: MDP) -> gym.Env:
    """An `MDPEnv` in the numbers that agents know the MDP by: a table need not start at 0."""
    env = MDPEnv(mdp)
    states = store_of(mdp).discretizer.observation_space
    actions = store_of(mdp).discretizer.action_space
    if not (isinstance(states, spaces.Discrete) and isinstance(actions, spaces.Discrete)):
        return env
    first_state = int(states.start)
    first_action = int(actions.start)
    if first_state == first_action == 0:
        return env
    shown = gym.wrappers.TransformObservation(env, lambda state: state + first_state, states)
    return gym.wrappers.TransformAction(shown, lambda action: action - first_action, actions)


class _LazyTable(Mapping[int, dict[int, list[Entry]]]):
    """A toy-text `P` made on demand: as Python lists, a fine grid's would take gigabytes."""

    def __init__(self, mdp: MDP) -> None:
        self._mdp = mdp

    def __len__(self) -> int:
        return self._mdp.n_states

    def __iter__(self) -> Iterator[int]:
        return iter(range(len(self)))

    def __getitem__(self, state: int) -> dict[int, list[Entry]]:
        if not 0 <= state < len(self):
            raise KeyError(state)
        legal = np.flatnonzero(self._mdp.rewards[state] > -np.inf).tolist()
        return {action: _entries(self._mdp, int(state), action) for action in legal}


def _entries(mdp: MDP, state: int, action: int) -> list[Entry]:
    store = store_of(mdp)
    row = store.rows(np.array([state]), np.array([action]))
    reward = float(store.rewards[state, action])
    going_on = zip(row.data.tolist(), row.indices.tolist(), strict=True)
    entries = [(chance, successor, reward, False) for chance, successor in going_on]
    entries += [(chance, last, reward, True) for chance, last in store.endings(state, action)]
    rest = 1 - math.fsum(chance for chance, *_ in entries)  # the episode ends where it is
    return [*entries, (rest, state, reward, True)] if rest > 1e-12 else entries
