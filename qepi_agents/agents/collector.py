"""Steps a vector environment with a policy, and lays the steps out as a batch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from qepi_agents.common.normalising import Denormaliser
from qepi_agents.common.vectors import GymnasiumVector
from qepi_agents.linear.batch import Batch
from qepi_agents.linear.encoder import Encoder
from qepi_agents.linear.masks import MaskReader
from qepi_agents.linear.policies import Policy


class Step(NamedTuple):
    """One step of every environment. Callbacks find the first five by these names, as for PPO."""

    actions: np.ndarray
    new_obs: Any
    rewards: np.ndarray
    dones: np.ndarray
    infos: list[dict[str, Any]]
    timesteps: int  # the real transitions among them
    episodes: list[tuple[float, int]]  # the return and length of each that ended


class Collector:
    """It keeps its place in the episodes from one batch to the next.

    `venv` has Stable-Baselines3's calls. Given a `denormaliser`, it is under that VecNormalize,
    and batches hold the environment's own observations and rewards, which do not drift.
    """

    def __init__(
        self, venv: Any, denormaliser: Denormaliser | None, seed: int | None, use_masking: bool
    ) -> None:
        self.use_masking = use_masking
        self.time_limit = 0  # the longest episode, once any has been truncated
        self._venv = venv
        self._denormaliser = denormaliser
        self._encoder = Encoder(venv.observation_space)
        self._reader = MaskReader(venv.action_space)
        self._has_mask_method = self._reader.width > 0 and venv.has_attr("action_masks")
        self._all_legal = self._reader.all_legal(venv.num_envs)
        self._none_resetting = np.zeros(venv.num_envs, bool)
        self._returns = np.zeros(venv.num_envs)
        self._lengths = np.zeros(venv.num_envs, int)

        if seed is not None:
            venv.seed(seed)
        observations = venv.reset()
        self._observations = self._encode(observations)
        self._masks = self._read_masks(observations, [{}] * venv.num_envs, ~self._none_resetting)

    def collect(
        self,
        policy: Policy,
        n_steps: int,
        rng: np.random.Generator,
        on_step: Callable[[Step], bool],
    ) -> Batch | None:
        """`n_steps` of each environment, or None if `on_step` answered False."""
        rows = []
        finals = {}  # by (step, environment)
        for t in range(n_steps):
            observations = self._observations
            masks = self._masks
            outputs = policy.outputs(observations)
            actions = policy.sample(outputs, masks, rng)
            step, rewards, is_real = self._step(policy.to_env(actions))

            terminated = step.dones.copy()
            for index in np.flatnonzero(step.dones):
                info = step.infos[index]
                terminated[index] = not info.get("TimeLimit.truncated", False)
                finals[t, index] = self._encode(info["terminal_observation"])
            rows.append(
                (observations, masks, outputs, actions, rewards, terminated, step.dones, is_real)
            )
            if not on_step(step):
                return None
        return self._lay_out(policy, rows, finals)

    def _step(self, actions: np.ndarray) -> tuple[Step, np.ndarray, np.ndarray]:
        """Also returns the environment's own rewards, and which steps were real transitions."""
        venv = self._venv
        observations, shown_rewards, dones, infos = venv.step(actions)
        is_real = ~(venv.resetting if isinstance(venv, GymnasiumVector) else self._none_resetting)
        normaliser = self._denormaliser and self._denormaliser.source
        rewards = np.array(normaliser.get_original_reward() if normaliser else shown_rewards, float)
        if not np.isfinite(rewards).all():
            raise ValueError(
                f"The environment gave a reward of {rewards[~np.isfinite(rewards)][0]}. Rewards "
                "must be finite: find where it is made, and rule out an action with a mask."
            )
        self._observations = self._encode(observations)
        self._masks = self._read_masks(observations, infos, dones)

        self._returns += rewards * is_real
        self._lengths += is_real
        ended = np.flatnonzero(dones).tolist()
        episodes = [self._end_episode(index, infos[index]) for index in ended]
        timesteps = int(np.count_nonzero(is_real))
        step = Step(actions, observations, shown_rewards, dones, infos, timesteps, episodes)
        return step, rewards, is_real

    def _end_episode(self, index: int, info: dict[str, Any]) -> tuple[float, int]:
        """A Monitor's figures where there is one. Else ours, which callbacks find in its place."""
        own = {"r": float(self._returns[index]), "l": int(self._lengths[index])}
        if self.time_limit or info.get("TimeLimit.truncated"):
            self.time_limit = max(self.time_limit, int(self._lengths[index]))
        self._returns[index] = 0
        self._lengths[index] = 0
        episode = info.setdefault("episode", own)
        if not (isinstance(episode, dict) and episode.keys() >= own.keys()):
            episode = own
        return float(episode["r"]), int(episode["l"])

    def _encode(self, observations: Any) -> np.ndarray:
        raw = self._denormaliser(observations) if self._denormaliser else observations
        return self._encoder(raw)

    def _read_masks(self, observations: Any, infos: list[Any], dones: np.ndarray) -> np.ndarray:
        """From the method `action_masks`, or else the observation, or else `info`."""
        if not (self.use_masking and self._reader.width):
            return self._all_legal
        if self._has_mask_method:
            masks: np.ndarray | None = self._reader.from_method(
                self._venv.env_method("action_masks")
            )
        else:
            masks = self._reader.from_observations(observations, len(dones))
        if masks is None:
            if dones.any():
                after_reset = getattr(self._venv, "unwrapped", self._venv).reset_infos
                infos = [after_reset[i] if done else infos[i] for i, done in enumerate(dones)]
            masks = self._reader.from_infos(infos)
        if masks is None:
            return self._all_legal
        return masks | self._reader.stuck(masks)[:, None]  # a mask of no action says nothing

    def _lay_out(
        self, policy: Policy, rows: list[Any], finals: dict[tuple[int, Any], np.ndarray]
    ) -> Batch:
        """From a row for each step of the vector to one trajectory after another."""
        *columns, last, is_real = (np.stack(column, axis=1) for column in zip(*rows, strict=True))
        last[:, -1] = True
        successors = [
            finals.get((t, index), self._observations[index])
            for index, t in zip(*np.nonzero(last & is_real), strict=True)
        ]
        observations, masks, outputs, actions, rewards, terminated = (c[is_real] for c in columns)
        return Batch(
            observations,
            masks,
            actions,
            policy.log_prob(outputs, masks, actions),
            rewards,
            terminated,
            last[is_real],
            np.reshape(successors, (-1, self._encoder.size)),
        )
