"""A model's vector environment, as the teacher sees it and as the network does."""

from typing import Any

import numpy as np

from qepi_envs.mdp.observations import map_leaves, quick_copy
from qepi_envs.simulation.vector import find_normaliser, vector_layers
from qepi_envs.simulation.wrappers import is_bookkeeping


class TrainingEnv:
    """Observations are raw, as the environments gave them. `shown` makes the network's of them."""

    def __init__(self, venv: Any) -> None:
        *wrappers, self.bare = vector_layers(venv)
        self._venv = venv
        self._normaliser = find_normaliser(venv)
        self._wrappers = [wrapper for wrapper in wrappers if not is_bookkeeping(wrapper)]
        for wrapper in self._wrappers:
            if wrapper is not self._normaliser and type(wrapper).__name__ != "VecTransposeImage":
                raise ValueError(
                    f"{type(wrapper).__name__} changes what the environments return, so the "
                    "planner cannot tell which state the model is in. Remove it, or wrap each "
                    "environment instead and let the planner learn on that."
                )
        self._has_masks = venv.has_attr("action_masks")
        self.n_envs: int = venv.num_envs
        self.t = np.zeros(self.n_envs, int)  # the steps of each episode so far
        self.n_episodes = 0  # that have ended
        self.batch: Any = None  # what the network would be shown now
        self.observations: list[Any] = []

    def reset(self, seed: int) -> None:
        self._venv.seed(seed)
        self.t[:] = 0
        self._observe(self._venv.reset())

    def step(self, actions: np.ndarray) -> None:
        batch, _, dones, _ = self._venv.step(actions)
        self.n_episodes += int(dones.sum())
        self.t = np.where(dones, 0, self.t + 1)
        self._observe(batch)

    def masks(self) -> list[Any]:
        """What each environment's `action_masks()` says, or None for each."""
        return self._venv.env_method("action_masks") if self._has_masks else [None] * self.n_envs

    def reward_scale(self) -> float:
        """What a `VecNormalize` divides the rewards by, as its statistics are now."""
        normaliser = self._normaliser
        if normaliser is None or not normaliser.norm_reward:
            return 1.0
        return float(np.sqrt(normaliser.ret_rms.var + normaliser.epsilon))

    def shown(self, observations: list[Any]) -> Any:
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

    def _observe(self, batch: Any) -> None:
        self.batch = batch
        for wrapper in self._wrappers:
            if wrapper is self._normaliser:
                batch = wrapper.get_original_obs()
            elif not wrapper.skip:
                batch = _channels_last(batch, wrapper)
        space = self.bare.observation_space
        self.observations = [
            map_leaves(lambda leaf: quick_copy(leaf[row]), space, batch)  # noqa: B023
            for row in range(self.n_envs)
        ]


def _channels_last(batch: Any, transposer: Any) -> Any:
    if isinstance(batch, dict):
        return batch | {key: np.moveaxis(batch[key], 1, -1) for key in transposer.image_space_keys}
    return np.moveaxis(batch, 1, -1)
