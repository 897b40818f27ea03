"""`VectorAdapter`: the environments' own observations, rewards and masks, under any wrappers."""

import dataclasses
import re
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from qepi_agents.common.normalising import Denormaliser, RewardScale, find_denormaliser
from qepi_agents.common.vector_masks import VectorMasks
from qepi_agents.common.vectors import EnvList, GymnasiumVector, Info, with_rows
from qepi_envs.mdp.observations import quick_copy
from qepi_envs.origin import Origin, origin_of_env
from qepi_envs.simulation.runner import checked
from qepi_envs.simulation.vector import vector_layers
from qepi_envs.simulation.wrappers import is_bookkeeping, wrapper_names
from qepi_envs.types import Observation, VecEnv


class EpisodeEnd(NamedTuple):
    total: float  # of the rewards, before any normalisation
    statistics: dict[str, Any]  # a Monitor's, or the like: "r", "l" and its `info_keywords`
    is_success: bool | None


class VectorStep(NamedTuple):
    """One step of a vector environment, with a row for each of its environments.

    A row that is not `is_real` is no transition: its environment was being reset, or stood still.
    """

    observations: Observation
    masks: np.ndarray  # of the choices that were legal there; it has no columns for a Box
    actions: np.ndarray
    rewards: np.ndarray
    next_observations: Observation  # where an episode ended, its final one
    terminated: np.ndarray
    truncated: np.ndarray  # and not terminated
    is_first: np.ndarray  # whether the observation began an episode
    is_real: np.ndarray
    episodes: list[EpisodeEnd]
    shown: dict[str, Any]  # what the wrappers returned, by the names that PPO's callbacks know


class VectorAdapter:
    """It keeps its place in the episodes: `observations` and `masks` are those to act on next.

    Normalisation drifts, so it is undone: that of rewards always, and that of observations if it
    is by an outermost `VecNormalize`. Any other wrapper is a part of the environment.
    """

    def __init__(self, venv: VecEnv) -> None:
        self.venv = venv
        self.n_envs: int = venv.num_envs
        self.denormaliser: Denormaliser | None = find_denormaliser(venv)
        self._bare: VecEnv = getattr(venv, "unwrapped", venv)  # it has Stable-Baselines3's calls
        self._layers = list(vector_layers(venv))
        self._is_gymnasium = isinstance(self._bare, GymnasiumVector)
        self._every_env = np.ones(self.n_envs, bool)
        if not self._is_gymnasium:  # another adapter may hold anything
            del self._layers[self._layers.index(self._bare) + 1 :]
        undone = self.denormaliser and self.denormaliser.source
        self._changing = [x for x in self._layers[:-1] if not (is_bookkeeping(x) or x is undone)]
        members = [env for env in getattr(self._bare, "envs", ()) if isinstance(env, gym.Env)]
        self._is_in_process = bool(members)
        inner = wrapper_names(members[0]) if members else self._wrappers_in_workers()
        self.origin = self._find_origin(members, inner)
        self._reward_scale = RewardScale(self._changing, self._bare, inner)
        self.mask_reader = VectorMasks(venv, self._layers, members, inner)
        self.use_masking = True
        self.is_under_way = False  # whether `step` may follow
        self.time_limit = 0  # the longest episode since `reset`, once any has been truncated

    def reset(self, seed: int | None = None, use_masking: bool = True) -> None:
        self.is_under_way = False
        self.use_masking = use_masking
        self.time_limit = 0
        self.lengths = np.zeros(self.n_envs, int)  # of the episodes so far
        self._returns = np.zeros(self.n_envs)
        if seed is not None:
            self.venv.seed(seed)
        shown = self.venv.reset()
        self.mask_reader.look_for_method()
        self._observe(shown, [{}] * self.n_envs, list(range(self.n_envs)))
        self.is_under_way = True

    def step(self, actions: np.ndarray, most: int | None = None) -> VectorStep:
        """Given `most`, no more environments are stepped than that. Ask `can_step` first."""
        is_real = self._will_step()
        self.is_under_way = False
        if most is not None and most < is_real.sum():
            return self._step_some(actions, is_real & (is_real.cumsum() <= most))
        before = self.observations, self.masks
        shown, shown_rewards, dones, infos = self.venv.step(actions)
        rewards = self.denormaliser.last_rewards() if self.denormaliser else shown_rewards
        ended = np.asarray(dones).nonzero()[0].tolist()
        self._observe(shown, infos, ended)
        finals = {index: self._final(infos[index]) for index in ended}
        result = shown, shown_rewards, dones, infos
        step = self._record(before, actions, rewards, finals, is_real, result)
        self.is_under_way = True
        return step

    def can_step(self, most: int) -> bool:
        """Fewer than all can be stepped if each can be reached, and shows what the vector does."""
        if most >= self._will_step().sum():
            return True
        is_open = self._is_in_process or hasattr(self._bare, "remotes")  # as SubprocVecEnv has
        return is_open and not self._changing

    def _will_step(self) -> np.ndarray:
        return ~self._bare.will_reset if self._is_gymnasium else self._every_env

    def _step_some(self, actions: np.ndarray, is_real: np.ndarray) -> VectorStep:
        """Behind the vector's back, so a `reset` must follow."""
        rewards = np.zeros(self.n_envs)
        dones = np.zeros(self.n_envs, bool)
        infos: list[Info] = [{} for _ in dones]
        reached = {}
        for index in np.flatnonzero(is_real).tolist():
            (result,) = self._bare.env_method("step", actions[index], indices=index)
            reached[index], rewards[index], terminated, truncated, info = checked(result)
            dones[index] = terminated or truncated
            infos[index] = {**info, "TimeLimit.truncated": truncated and not terminated}
        before = self.observations, self.masks
        shown = self._replaced(reached)
        shown = self.denormaliser.normalise(shown) if self.denormaliser else shown
        result = shown, rewards, dones, infos
        return self._record(before, actions, rewards, reached, is_real, result)

    def _record(
        self,
        before: tuple[Observation, np.ndarray],
        actions: np.ndarray,
        rewards: np.ndarray,
        reached: dict[int, Observation],
        is_real: np.ndarray,
        result: tuple[Any, ...],
    ) -> VectorStep:
        """`reached` has the next observations that are not those to act on, by environment."""
        rewards = self._reward_scale.undo(np.array(rewards, float))
        if not np.isfinite(rewards).all():
            raise ValueError(
                f"The environment gave a reward of {rewards[~np.isfinite(rewards)][0]}. Rewards "
                "must be finite: find where it is made, and rule out an action with a mask."
            )
        is_first = self.lengths == 0
        self._returns += rewards * is_real
        self.lengths += is_real
        shown = dict(zip(("new_obs", "rewards", "dones", "infos"), result, strict=True))
        dones, infos = result[2:]
        truncated = np.zeros(self.n_envs, bool)
        episodes = []
        for index in (each for each in reached if dones[each]):
            truncated[index] = infos[index].get("TimeLimit.truncated", False)
            episodes.append(self._end_episode(index, infos[index], truncated[index]))
        return VectorStep(
            *before,
            actions,
            rewards,
            self._replaced(reached),
            np.logical_and(dones, ~truncated),
            truncated,
            is_first,
            is_real,
            episodes,
            {"actions": actions, **shown},
        )

    def _end_episode(self, index: int, info: Info, is_truncated: bool) -> EpisodeEnd:
        """A Monitor's figures where there is one. Else ours, which callbacks find in its place."""
        total, length = float(self._returns[index]), int(self.lengths[index])
        self._returns[index] = self.lengths[index] = 0
        if self.time_limit or is_truncated:
            self.time_limit = max(self.time_limit, length)
        own = {"r": total, "l": length}
        given = info.setdefault("episode", own)
        statistics = given if isinstance(given, dict) and given.keys() >= own.keys() else own
        if isinstance(self._bare, EnvList) and self._bare.has_added_monitors:
            statistics = own  # so that no result depends on whether the script has imported SB3
        is_scaled = self._reward_scale or (
            self.denormaliser and self.denormaliser.source.norm_reward
        )
        if not is_scaled:  # else the Monitor may have seen scaled rewards
            total = float(statistics["r"])
        statistics = statistics | {"r": float(statistics["r"]), "l": int(statistics["l"])}
        return EpisodeEnd(total, statistics, info.get("is_success"))

    # Observations

    def _observe(self, shown: Observation, infos: list[Info], restarted: list[int]) -> None:
        self.shown = shown  # as the wrappers returned them
        raw = self.denormaliser.last_observations(shown) if self.denormaliser else shown
        self.observations = quick_copy(raw)  # some vectors reuse their arrays
        self.masks = self.mask_reader.all_legal
        if self.use_masking and self.masks.size:
            infos = list(infos)
            for index in restarted:
                infos[index] = self._bare.reset_infos[index]
            self.masks = self.mask_reader.read(self.observations, infos)

    def _final(self, info: Info) -> Observation:
        final = info["terminal_observation"]
        if self.denormaliser is None:
            return final
        return self.denormaliser.restored(final, self.observations)

    def _replaced(self, rows: dict[int, Observation]) -> Observation:
        space = self.venv.observation_space
        return with_rows(space, self.observations, rows) if rows else self.observations

    # Wrappers

    def _wrappers_in_workers(self) -> list[str]:
        """By name. An environment lists them when it is printed."""
        if not hasattr(self._layers[-1], "processes"):
            return []
        return re.findall(r"<(\w+)(?=<)", self._bare.env_method("__str__")[0])

    def _find_origin(self, members: list[gym.Env], inner: list[str]) -> Origin:
        origin = origin_of_env(members[0], None, on_grid=False) if members else Origin()
        # A VecNormalize of rewards alone is undone wherever it is.
        outer = [type(x).__name__ for x in self._changing if vars(x).get("norm_obs", True)]
        names = dict.fromkeys([*outer, *inner, *origin.changed_by])
        return dataclasses.replace(origin, changed_by=list(names))
