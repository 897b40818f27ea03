"""`FiniteMDP`, and the ways to make one."""

from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from qepi_envs.building import LazyModel
from qepi_envs.classic_control.angles import as_state_map
from qepi_envs.diagnostics.findings import warn_of
from qepi_envs.errors import ModelError, brief, is_number
from qepi_envs.mdp.arrays import read_arrays
from qepi_envs.mdp.discretizer import (
    Discretizer,
    GridDiscretizer,
    IdentityDiscretizer,
    IndexDiscretizer,
)
from qepi_envs.mdp.finite import MDP, store_of
from qepi_envs.mdp.observations import unflatten
from qepi_envs.mdp.store import Store
from qepi_envs.mdp.table_store import ROUNDING
from qepi_envs.options import Options
from qepi_envs.task import find_task


class FiniteMDP(MDP):
    """States 0..n_states-1, actions 0..n_actions-1, and `rewards[state, action]`, the mean reward.

    Get one from `from_arrays`, `from_env` or `GridMDPWrapper(env).mdp`.
    """

    @staticmethod
    def from_arrays(
        transitions: Any,
        rewards: Any,
        terminal: Any = None,
        *,
        allowed: Any = None,
        substochastic: bool = False,
    ) -> "FiniteMDP":
        """Build an MDP from dense or sparse arrays.

        Args:
            transitions: One states x states matrix per action, in a list, a dict or one array. Or
                states x actions x states, where those two differ. Or, with `allowed`, one matrix
                with a row for each allowed pair, by state and then by action.
            rewards: By state, states x actions, or shaped like `transitions`. A reward of -inf
                marks an action that the state lacks.
            terminal: A boolean mask of the states that are worth 0, whose rows are not used.
            allowed: A states x actions mask of the actions that exist.
            substochastic: What a row lacks of summing to 1 is the chance that the episode ends.

        >>> FiniteMDP.from_arrays([[[0.5, 0.5], [0, 1]]], [[-1], [0]], terminal=[False, True])
        <FiniteMDP: 2 states, 1 actions>
        """
        return FiniteMDP(read_arrays(transitions, rewards, terminal, allowed, substochastic))

    @staticmethod
    def from_env(
        env: gym.Env,
        *,
        samples: int | None = None,
        max_states: int | None = None,
        seed: int | None = 0,
    ) -> "FiniteMDP":
        """The model of any environment with finitely many observations.

        A toy-text table `P` is read. Otherwise the states are found by stepping a private copy.

        Args:
            env: The environment, with its wrappers. It is never stepped itself.
            samples: Steps per state and action, where they are noisy. By default, as many as the
                choice of action needs.
            max_states: Enumeration is refused beyond this many states. By default, beyond 100,000,
                or if they are still coming after a minute's work.
            seed: Seeds the noise of those steps.
        """
        options = Options(samples=samples, max_states=max_states, seed=seed or 0, kind="finite")
        model = find_task(env, options).model
        assert model is not None
        warn_of(model.findings)
        return mdp_of(model)

    def observations(self) -> np.ndarray | list[Any]:
        """The observation that each state number stands for, as the environment would give it.

        It is an array with a row for each state, or a list for a Dict or Tuple space. States that
        were enumerated are numbered in the order in which they were found, which is not C order.

        >>> FiniteMDP.from_env(gym.make("FrozenLake-v1")).observations()[:3]
        array([0, 1, 2])
        """
        return observations_of(store_of(self).discretizer)

    def evaluate_policy(self, policy: ArrayLike, gamma: float) -> np.ndarray:
        """A policy's value in each state: the solution of V = r + gamma P V.

        On a grid, the states may be in one axis or in the grid's shape. The values are as they are.

        Args:
            policy: An action number for each state, like an agent's `greedy_actions`. Or, with one
                more axis, the probability of each action in each state.
            gamma: The discount for each real step. It may be 1 if every episode ends.

        >>> mdp = FiniteMDP.from_arrays([[[0.5, 0.5], [0, 1]]], [[-1], [0]], terminal=[False, True])
        >>> mdp.evaluate_policy([0, 0], gamma=1)
        array([-2.,  0.])
        """
        from qepi_envs.bellman.solvers import evaluate_policy  # it loads Numba

        if not (is_number(gamma) and 0 <= gamma <= 1):
            raise ValueError(f"gamma, the discount, must be from 0 to 1, got {gamma!r}.")
        store = store_of(self)
        checked = checked_policy(store, policy)
        shape = np.shape(policy)[: None if checked.ndim == 1 else -1]
        return evaluate_policy(store, checked, gamma).reshape(shape)


def checked_policy(store: Store, given: ArrayLike) -> np.ndarray:
    """A legal action number for each state, or a row of probabilities."""
    shapes = (store.n_states,), store.discretizer.shape
    try:
        policy = np.array(given, float)
    except (TypeError, ValueError):
        policy = np.empty(0)
    if policy.shape in shapes and np.isin(policy, np.arange(store.n_actions)).all():
        policy = policy.ravel().astype(int)
        states, actions = np.arange(store.n_states), policy
    elif policy.shape in [(*shape, store.n_actions) for shape in shapes]:
        policy = policy.reshape(store.rewards.shape)
        is_valid = (policy >= 0).all(axis=1) & (np.abs(policy.sum(axis=1) - 1) <= ROUNDING)
        if not is_valid.all():
            state = is_valid.argmin()
            raise ValueError(
                f"The action probabilities of state {state} are {brief(policy[state].tolist())}. "
                "None may be negative, and they must sum to 1."
            )
        policy /= policy.sum(axis=1, keepdims=True)
        states, actions = np.nonzero(policy)
    else:
        raise ValueError(
            f"policy must hold an action number from 0 to {store.n_actions - 1} for each of the "
            f"{store.n_states:,} states, or be probabilities of shape {store.rewards.shape}; got "
            f"{brief(given)}."
        )
    is_illegal = store.rewards[states, actions] == -np.inf
    if is_illegal.any():
        state, action = states[is_illegal][0], actions[is_illegal][0]
        legal = np.flatnonzero(store.rewards[state] > -np.inf).tolist()
        raise ValueError(
            f"The policy takes action {action} in state {state}, which has only {brief(legal)}."
        )
    return policy


def observations_of(discretizer: Discretizer) -> np.ndarray | list[Any]:
    if isinstance(discretizer, IndexDiscretizer):
        return discretizer.observations()
    if isinstance(discretizer, GridDiscretizer):
        numbers = numbers_at(discretizer, discretizer.grid.vertices())
        return unflatten(discretizer.observation_space, numbers)
    assert isinstance(discretizer, IdentityDiscretizer)
    space = discretizer.observation_space
    return space.start + np.arange(space.n)


def numbers_at(discretizer: GridDiscretizer, states: np.ndarray) -> np.ndarray:
    """The flattened observation at each of these points."""
    if discretizer.to_state is None:
        return states
    state_map = as_state_map(discretizer.to_state)
    numbers = None if state_map is None else state_map.invert(states)
    if numbers is None:
        cause = "your to_state has no inverse" if state_map is None else "they show more than that"
        raise ModelError(
            f"The observations cannot be worked out from this grid's states, since {cause}. "
            "mdp.grid.vertices() gives the state that each number stands for."
        )
    return numbers


def mdp_of(model: LazyModel) -> FiniteMDP:
    """The one public object for a model, which this builds if need be."""
    if not isinstance(model.mdp, FiniteMDP):
        model.mdp = FiniteMDP(model.get().store)
    return model.mdp
