"""A model's vector environment, as the teacher sees it and as the network does."""

from typing import Any

import numpy as np

from qepi_agents.common.adapter import VectorAdapter
from qepi_envs.mdp.observations import map_leaves, quick_copy
from qepi_envs.simulation.step_counter import count_steps
from qepi_envs.simulation.vector import find_normaliser, vector_layers
from qepi_envs.simulation.wrappers import is_bookkeeping
from qepi_envs.types import Observation, VecEnv


class TrainingEnv:
    """Observations are raw, as the environments gave them. `shown` makes the network's of them."""

    def __init__(self, venv: VecEnv) -> None:
        *wrappers, self.bare = vector_layers(venv)
        self._normaliser = find_normaliser(venv)
        self._wrappers = [wrapper for wrapper in wrappers if not is_bookkeeping(wrapper)]
        for wrapper in self._wrappers:
            if wrapper is not self._normaliser and type(wrapper).__name__ != "VecTransposeImage":
                raise ValueError(
                    f"{type(wrapper).__name__} changes what the environments return, so the "
                    "planner cannot tell which state the model is in. Remove it, or wrap each "
                    "environment instead and let the planner learn on that."
                )
        self.adapter = VectorAdapter(venv)
        self.n_envs = self.adapter.n_envs
        self.n_episodes = 0  # that have ended

    def step(self, actions: np.ndarray) -> None:
        count_steps(self.n_envs)
        self.n_episodes += len(self.adapter.step(actions).episodes)

    def observations(self) -> list[Observation]:
        batch = self.adapter.observations
        for wrapper in self._wrappers:
            if wrapper is not self._normaliser and not wrapper.skip:
                batch = _channels_last(batch, wrapper)
        space = self.bare.observation_space
        return [
            map_leaves(lambda leaf: quick_copy(leaf[row]), space, batch)  # noqa: B023
            for row in range(self.n_envs)
        ]

    def masks(self) -> np.ndarray:
        """A row for each environment: by choice of each part, or by combination of choices."""
        joint = self.adapter.mask_reader.joint
        return self.adapter.masks if joint is None else joint

    def reward_scale(self) -> float:
        """What a `VecNormalize` divides the rewards by, as its statistics are now."""
        normaliser = self._normaliser
        if normaliser is None or not normaliser.norm_reward:
            return 1.0
        return float(np.sqrt(normaliser.ret_rms.var + normaliser.epsilon))

    def shown(self, observations: list[Observation]) -> Observation:
        """One batch for the network, normalised by the statistics as they are now."""
        if isinstance(observations[0], dict):
            batch: Any = {k: np.array([each[k] for each in observations]) for k in observations[0]}
        else:
            batch = np.array(observations)
        for wrapper in reversed(self._wrappers):
            if wrapper is self._normaliser:
                batch = wrapper.normalize_obs(batch)
            else:
                batch = wrapper.transpose_observations(batch)
        return batch


def _channels_last(batch: Observation, transposer: Any) -> Observation:
    if isinstance(batch, dict):
        return batch | {key: np.moveaxis(batch[key], 1, -1) for key in transposer.image_space_keys}
    return np.moveaxis(batch, 1, -1)
