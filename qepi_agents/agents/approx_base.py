"""`ApproxAgent`: the environment, `predict` and the files of an agent with linear functions."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qepi_agents import storage
from qepi_agents.agents.collector import Collector
from qepi_agents.common.base import BaseAgent
from qepi_agents.common.normalising import Denormaliser
from qepi_agents.common.vectors import EnvList, GymnasiumVector
from qepi_agents.common.view import View
from qepi_agents.linear.encoder import Encoder
from qepi_agents.linear.masks import MaskReader
from qepi_agents.linear.model import ActorCritic
from qepi_agents.linear.schedule import Window
from qepi_envs.errors import brief, is_number
from qepi_envs.mdp.spaces import same_space
from qepi_envs.origin import Origin, origin_of_env
from qepi_envs.simulation.runner import make_env
from qepi_envs.simulation.vector import find_normaliser, vector_layers
from qepi_envs.simulation.wrappers import is_bookkeeping

_USUAL_GAMMA = 0.995
OWN_ENVS = 16  # made from an id, so that one product of matrices serves many steps
_OF_TABLES = frozenset(
    ("mdp", "values", "q_values", "action_values", "greedy_actions", "error_bound", "converged")
)
_TABLE_OPTIONS = frozenset(("grid", "repeat", "tol", "horizon", "sigma", "method"))


class Unplugged(NamedTuple):
    """In place of the environment of an agent that is being loaded."""

    observation_space: spaces.Space
    action_space: spaces.Space
    origin: Origin


class ApproxAgent(BaseAgent):
    """A subclass supplies `learn`, which replaces `_model`."""

    def __init__(
        self,
        env: Any,
        features: int,
        gamma: float | None,
        seed: int | None,
        verbose: int,
        tensorboard_log: str | None,
    ) -> None:
        super().__init__(seed, verbose, tensorboard_log)
        if gamma is not None and not (is_number(gamma) and 0 <= gamma < 1):
            raise ValueError(f"gamma, the discount, must be at least 0 and below 1, got {gamma!r}.")
        self._given_gamma = None if gamma is None else float(gamma)
        self._time_limit = 0  # as far as episodes have shown one
        shown = env if isinstance(env, Unplugged) else _as_vector(env)
        self._observation_space = shown.observation_space
        self._action_space = shown.action_space
        self._encoder = Encoder(shown.observation_space)
        self._model = ActorCritic.untrained(
            self._encoder.size, shown.action_space, features, self._rng
        )
        self._features = int(features)
        self._mask_reader = MaskReader(shown.action_space)
        self._masked = False
        self._warned_of_masks = False
        self._venv: Any = None
        self._collector: Collector | None = None
        self._is_seeded = False
        self._window = Window()
        if isinstance(env, Unplugged):
            self._origin = env.origin
        else:
            self._use_vector(shown)

    @classmethod
    def _env_among(cls, first: Any, env: Any, unsupported: Any) -> Any:
        if of_tables := sorted(_TABLE_OPTIONS.intersection(unsupported)):
            raise TypeError(
                f"{cls.__name__} builds no tables, so it has no option {of_tables[0]!r}. Leave "
                "that out, or use a planner: VI, SoftVI, PI or QEPI."
            )
        return super()._env_among(first, env, unsupported)

    def __repr__(self) -> str:
        return f"<{type(self).__name__}: {self.features} features, {self.num_timesteps} steps>"

    def __getattr__(self, name: str) -> Any:
        kind = type(self).__name__
        if name in _OF_TABLES:
            raise AttributeError(
                f"{kind} builds no tables, so it has no {name}. VI, SoftVI, PI and QEPI have. "
                "To see how good its policy is, use evaluate(agent, env)."
            )
        raise AttributeError(f"{kind!r} object has no attribute {name!r}")

    @property
    def features(self) -> int:
        """The number of unknowns in each linear system."""
        return self._features

    @property
    def gamma(self) -> float:
        if self._given_gamma is not None:
            return self._given_gamma
        if not self._time_limit:
            return _USUAL_GAMMA
        return min(_USUAL_GAMMA, max(0.5, 1 - 2 / self._time_limit))

    def _view(self) -> View:
        return View(
            self._algorithm(),
            self._origin,
            has_learned=bool(self._model.moments.count),
            normalise=self._denormaliser.normalise if self._denormaliser else None,
            real_steps=self.num_timesteps,
            policy=self._model,
            needs_masks=self._masked,
        )

    # Acting

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
        *,
        action_masks: Any = None,
    ) -> tuple[Any, Any]:
        """An action, and `state`.

        Args:
            observation: One observation or a batch. Under VecNormalize, it is the normalised one.
            state, episode_start: Unused, since the policy has no memory.
            deterministic: Whether to take the likeliest action. As for PPO, the default draws one.
            action_masks: A boolean for each choice of each part of the action. Only those that are
                True are chosen. A mask that is part of the observation need not be passed.
        """
        raw = self._denormaliser(observation) if self._denormaliser else observation
        encoded = self._encoder(raw)
        rows = np.atleast_2d(encoded)
        masks = self._masks_for(observation, action_masks, len(rows))
        policy = self._model.policy
        outputs = policy.outputs(rows)
        if deterministic:
            actions = policy.to_env(policy.mode(outputs, masks))
        else:
            actions = policy.to_env(policy.sample(outputs, masks, self._rng))
        return (actions if encoded.ndim > 1 else actions[0]), state

    def _masks_for(self, observation: Any, given: Any, count: int) -> np.ndarray:
        reader = self._mask_reader
        if given is not None:
            masks = reader.checked(given, count)
            if (stuck := reader.stuck(masks)).any():
                raise ValueError(f"action_masks leaves observation {stuck.argmax()} no action.")
            return masks
        if self._masked:
            if (shown := reader.from_observations(observation, count)) is not None:
                return shown
            if not self._warned_of_masks:
                self._warned_of_masks = True
                warnings.warn(
                    "This agent learned with action masks, and predict got none, so it may choose "
                    "an action that is not legal. Pass action_masks, as for MaskablePPO, or learn "
                    "with use_masking=False.",
                    stacklevel=3,
                )
        return reader.all_legal(count)

    # The environment

    @property
    def observation_space(self) -> spaces.Space:
        return self._observation_space

    @property
    def action_space(self) -> spaces.Space:
        return self._action_space

    @property
    def n_envs(self) -> int:
        return 1 if self._venv is None else self._venv.num_envs

    @property
    def _given_env(self) -> Any:
        return self._venv

    def _adopt_env(self, env: Any) -> None:
        venv = _as_vector(env)
        for name in ("observation_space", "action_space"):
            if not same_space(getattr(self, name), getattr(venv, name)):
                raise ValueError(
                    f"The agent's {name} is {getattr(self, name)}, but this environment's is "
                    f"{getattr(venv, name)}. Make a new agent for it."
                )
        self._use_vector(venv)

    def _use_vector(self, venv: Any) -> None:
        self._venv = venv
        is_list = isinstance(venv, EnvList)
        self._origin = origin_of_env(venv.envs[0], None, on_grid=False) if is_list else Origin()
        self._denormaliser = _denormaliser_of(venv)
        self._collector = None
        self._is_seeded = False
        self._window = Window()

    def set_random_seed(self, seed: int | None = None) -> None:
        super().set_random_seed(seed)
        if seed is not None:
            self._collector = None
            self._is_seeded = False

    @contextmanager
    def _collecting(self, use_masking: bool) -> Iterator[Collector]:
        """It goes on with the episodes of the last `learn`, unless an error left them in doubt."""
        collector = self._collector
        self._collector = None
        if collector is None or collector.use_masking != use_masking:
            needs_seed = self.seed is not None and not self._is_seeded
            seed = int(self._rng.integers(2**30)) if needs_seed else None
            collector = Collector(self._venv, self._denormaliser, seed, use_masking)
            self._is_seeded = True
        yield collector
        self._collector = collector

    # Files

    def _options(self) -> dict[str, Any]:
        return {"features": self.features, "gamma": self._given_gamma, **super()._options()}

    def _parameters(self) -> dict[str, np.ndarray]:
        return self._model.arrays() if self._model.moments.count else {}

    def _adopt_parameters(self, arrays: Any) -> None:
        try:
            self._model = self._model.with_arrays(arrays)
        except ValueError as error:
            raise ValueError(
                "These are not the parameters of an agent that has learned, with the same spaces "
                f"and number of features: {error}."
            ) from error
        self._window = Window()

    def _description(self) -> tuple[Origin, storage.Linear]:
        details = storage.Linear(
            self.observation_space, self.action_space, self._masked, self._time_limit
        )
        return self._origin, details

    @classmethod
    def _saved_env(cls, saved: storage.Saved, **load_options: Any) -> Unplugged:
        return Unplugged(saved.observation_space, saved.action_space, saved.origin)

    def _restore(self, saved: storage.Saved) -> None:
        assert isinstance(saved.details, storage.Linear)
        super()._restore(saved)
        self._masked = saved.details.masked
        self._time_limit = saved.details.time_limit
        if saved.scales:
            self._denormaliser = Denormaliser(saved.scales, rounds=False)
        if saved.arrays:
            self._adopt_parameters(saved.arrays)


def _as_vector(env: Any) -> Any:
    if isinstance(env, str):
        return EnvList([make_env(env) for _ in range(OWN_ENVS)])
    if isinstance(env, gym.Env):
        return EnvList([env])
    if isinstance(env, gym.vector.VectorEnv):
        return GymnasiumVector(env)
    if hasattr(env, "env_method"):
        return env
    raise TypeError(
        "env must be a Gymnasium environment, its id, or a vector environment of Gymnasium or "
        f"Stable-Baselines3; got {brief(env)}. For an MDP or a table, use VI."
    )


def _denormaliser_of(venv: Any) -> Denormaliser | None:
    """None also where another wrapper changes what VecNormalize returns: it is then taken as is."""
    normaliser = find_normaliser(venv)
    outermost = next((layer for layer in vector_layers(venv) if not is_bookkeeping(layer)), None)
    is_undone = normaliser is not None and normaliser is outermost
    return Denormaliser(normaliser, rounds=False) if is_undone else None
