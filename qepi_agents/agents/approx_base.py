"""`ApproxAgent`: the policy and the files of an agent with linear functions."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from qepi_agents import storage
from qepi_agents.common.adapter import VectorAdapter
from qepi_agents.common.stepping import SteppingAgent, Unplugged
from qepi_agents.common.view import View
from qepi_agents.linear.encoder import Encoder
from qepi_agents.linear.model import ActorCritic
from qepi_agents.linear.schedule import DEFAULT_TIMESTEPS, Window
from qepi_envs.errors import check_discount
from qepi_envs.origin import Origin
from qepi_envs.types import Action, EnvLike, Observation

_USUAL_GAMMA = 0.995
OWN_ENVS = 16  # made from an id, so that one product of matrices serves many steps
_OF_TABLES = frozenset(
    ("mdp", "values", "q_values", "action_values", "greedy_actions", "error_bound", "converged")
)
_TABLE_OPTIONS = frozenset(("grid", "repeat", "tol", "horizon", "sigma", "method"))


class ApproxAgent(SteppingAgent):
    """A subclass supplies the training, which replaces `_model`."""

    default_timesteps = DEFAULT_TIMESTEPS
    _own_envs = OWN_ENVS

    def __init__(
        self,
        env: EnvLike | Unplugged,
        features: int,
        gamma: float | None,
        seed: int | None,
        verbose: int,
        tensorboard_log: str | None,
    ) -> None:
        super().__init__(env, seed, verbose, tensorboard_log)
        self._given_gamma = None if gamma is None else check_discount(gamma)
        self._encoder = Encoder(self.observation_space)
        self._model = ActorCritic.untrained(
            self._encoder.size, self.action_space, features, self._rng
        )
        self._features = int(features)
        self._window = Window()

    @classmethod
    def _env_among(cls, first: Any, env: EnvLike, unsupported: Mapping[str, Any]) -> EnvLike:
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

    def _act(self, observations: Observation, masks: np.ndarray, deterministic: bool) -> Action:
        policy = self._model.policy
        outputs = policy.outputs(self._encoder(observations))
        if deterministic:
            return policy.to_env(policy.mode(outputs, masks))
        return policy.to_env(policy.sample(outputs, masks, self._rng))

    def _view(self) -> View:
        return replace(super()._view(), policy=self._model)

    def _plug_in(self, adapter: VectorAdapter) -> None:
        super()._plug_in(adapter)
        self._window = Window()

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
        return self._origin, storage.Linear(self.observation_space, self.action_space)
