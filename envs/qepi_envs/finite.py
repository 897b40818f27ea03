"""`FiniteMDP`, and the ways to make one."""

from typing import Any

import gymnasium as gym
import numpy as np

from qepi_envs.building import LazyModel
from qepi_envs.classic_control.angles import as_state_map
from qepi_envs.diagnostics.findings import warn_of
from qepi_envs.errors import ModelError
from qepi_envs.mdp.arrays import read_arrays
from qepi_envs.mdp.discretizer import GridDiscretizer, IdentityDiscretizer, IndexDiscretizer
from qepi_envs.mdp.finite import MDP, store_of
from qepi_envs.mdp.observations import unflatten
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
        discretizer = store_of(self).discretizer
        if isinstance(discretizer, IndexDiscretizer):
            return discretizer.observations()
        if isinstance(discretizer, GridDiscretizer):
            return unflatten(discretizer.observation_space, _numbers_at_vertices(discretizer))
        assert isinstance(discretizer, IdentityDiscretizer)
        return discretizer.observation_space.start + np.arange(self.n_states)


def _numbers_at_vertices(discretizer: GridDiscretizer) -> np.ndarray:
    vertices = discretizer.grid.vertices()
    if discretizer.to_state is None:
        return vertices
    state_map = as_state_map(discretizer.to_state)
    numbers = None if state_map is None else state_map.invert(vertices)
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
