"""`LearnedEnv`: a Gymnasium environment that steps a model of a log."""

import copy
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qepi_envs.diagnostics.findings import LogFault, warn_of
from qepi_envs.errors import brief, check_integer
from qepi_envs.learned.checks import TOO_UNKNOWN, UNKNOWN, check_fit
from qepi_envs.learned.counts import CountModel
from qepi_envs.learned.fit import Fit
from qepi_envs.learned.readers import LogLike, check_spaces, read_log
from qepi_envs.mdp.observations import flat_bounds, flatten, is_float_box, unflatten
from qepi_envs.simulation.wrappers import active_layers

_GRACE = 25  # unknown steps, so that one odd episode raises no alarm
_FADING = 0.998


class LearnedEnv(gym.Env):
    """An environment that is fitted to logged steps, and starts where the logged episodes did.

    Finitely many observations are counted. Others get a Gaussian process, as in PILCO. Where the
    log says little, the reward has a penalty, as in MOPO, and `info["unknown"]` is True. A
    `ModelWarning` says if a policy is often there, or if the model predicts held-out steps poorly.
    Printing the environment shows its error on those. If the log has masks, `info["action_mask"]`
    gives that of the nearest logged state.

    Args:
        transitions: A mapping of arrays with a row for each step: `observations`, `actions`,
            `rewards`, `next_observations`, `terminations`, and optionally `truncations` and
            `action_masks`. D4RL's `terminals` and `timeouts` mean the same. Or the path of an
            .npz file of those, a replay buffer of Stable-Baselines3, or a Minari dataset.
        observation_space, action_space: Those of the environment that was logged.
        max_episode_steps: The time limit. Left out, it is the length of the longest logged episode
            if any was truncated, and else there is none.
        seed: Seeds the fit, and the episodes until `reset` is given a seed.

    >>> log = {"observations": [0, 1], "actions": [1, 1], "rewards": [0, 5],
    ...        "next_observations": [1, 2], "terminations": [0, 1]}
    >>> env = LearnedEnv(log, spaces.Discrete(3), spaces.Discrete(2))
    >>> env.reset()
    (np.int64(0), {})
    >>> env.step(1)
    (np.int64(1), 0.0, False, False, {'unknown': False})
    """

    def __init__(
        self,
        transitions: LogLike,
        observation_space: spaces.Space,
        action_space: spaces.Space,
        max_episode_steps: int | None = None,
        seed: int | None = 0,
    ) -> None:
        check_spaces(observation_space, action_space)
        seed = 0 if seed is None else check_integer("seed", seed, least=0)
        if max_episode_steps is not None:
            max_episode_steps = check_integer("max_episode_steps", max_episode_steps)
        if isinstance(transitions, Fit):  # Dyna's, which has its own checks
            fit = transitions
        else:
            log = read_log(transitions, observation_space, action_space)
            fit = Fit.tested(log, observation_space, action_space, seed)
            warn_of(check_fit(fit))
        self.observation_space = observation_space
        self.action_space = action_space
        self.max_episode_steps = max_episode_steps or fit.log.time_limit
        self._fit = fit
        self._starts = fit.log.observations[fit.log.starts]
        self._action_bounds: Any = flat_bounds(action_space)
        self.state: np.ndarray | None = None  # the flattened observation
        self._t = 0
        self._steps = 0.0
        self._unknown_steps = 0.0
        self._has_warned = False
        super().reset(seed=seed)

    def __repr__(self) -> str:
        model = self._fit.model
        if isinstance(model, CountModel):
            kind = f"counts of {len(model.observations):,} states"
        else:
            kind = f"a smooth model of {len(model.coordinates.low)} axes"
        accuracy = self._fit.accuracy
        tested = accuracy.summary if accuracy else "They are too few to hold any out."
        return f"<LearnedEnv: {kind}, from {len(self._fit.log):,} steps. {tested}>"

    __str__ = __repr__

    def __deepcopy__(self, memo: dict[int, Any]) -> "LearnedEnv":
        """Copies share the fit, which never changes and may be large."""
        memo[id(self._fit)] = self._fit
        twin = memo[id(self)] = copy.copy(self)
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self.state = self._starts[self.np_random.integers(len(self._starts))].copy()
        self._t = 0
        return unflatten(self.observation_space, self.state[None])[0], self._info(self.state)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if self.state is None:
            raise gym.error.ResetNeeded("Call reset before step.")
        step = self._fit.step(self.state[None], self._read(action)[None], self.np_random)
        self.state = step.successors[0]
        self._t += 1
        is_unknown = bool(step.doubt[0] > UNKNOWN)
        self._count(is_unknown)
        return (
            unflatten(self.observation_space, step.successors)[0],
            float(step.rewards[0]),
            bool(step.terminated[0]),
            self._t >= (self.max_episode_steps or np.inf),
            {"unknown": is_unknown} | self._info(self.state),
        )

    def _info(self, state: np.ndarray) -> dict[str, Any]:
        masks = self._fit.masks(state[None])
        return {} if masks is None else {"action_mask": masks[0].astype(np.int8)}

    def _read(self, action: Any) -> np.ndarray:
        """Floats are clipped to their Box, as most environments do."""
        numbers = flatten(self.action_space, action)
        low, high = self._action_bounds
        if numbers.shape == low.shape:
            nearest = numbers.clip(low, high)
            wanted = nearest if is_float_box(self.action_space) else np.rint(numbers)
            if np.array_equal(nearest, wanted):
                return nearest
        raise ValueError(f"The action {brief(action)} is not in {self.action_space}.")

    def _count(self, is_unknown: bool) -> None:
        """Old steps fade, since they may have been another policy's."""
        self._steps = _FADING * self._steps + 1
        self._unknown_steps = _FADING * self._unknown_steps + is_unknown
        share = self._unknown_steps / self._steps
        if self._has_warned:
            self._has_warned = share > TOO_UNKNOWN / 2
        elif self._unknown_steps > TOO_UNKNOWN * self._steps + _GRACE:
            self._has_warned = True
            warn_of([LogFault.UNKNOWN(share=share)])


def fit_of(env: LearnedEnv) -> Fit:
    return env._fit  # noqa: SLF001  # kept off the public class


def bare_learned(env: gym.Env) -> LearnedEnv | None:
    """The `LearnedEnv` in `env`, unless a wrapper makes another task of it."""
    bare = env.unwrapped
    return bare if isinstance(bare, LearnedEnv) and not active_layers(env) else None
