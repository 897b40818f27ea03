"""One contestant's run on one seed. All are timed alike: from nothing to the trained model."""

import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import gymnasium as gym
import numpy as np

from qepi_agents.agents.planner import Planner, task_of
from qepi_agents.common.base import BaseAgent
from qepi_agents.comparison.contestant import Contestant
from qepi_agents.comparison.environments import EnvFactory
from qepi_agents.evaluation import rollouts
from qepi_envs.errors import brief
from qepi_envs.mdp.observations import leaf_spaces
from qepi_envs.mdp.spaces import same_space
from qepi_envs.simulation.runner import Runner

CURVE_EPISODES = 10
_CHECKPOINT_RATIO = 1.6
_FIRST_CHECKPOINT = 1 / 64  # of the steps


class Point(NamedTuple):
    """A checkpoint of a learning curve."""

    steps: int
    seconds: float
    mean: float


@dataclass(frozen=True)
class Run:
    """What came of a job, in JSON's types. One that failed has an `error`, and no returns."""

    label: str
    seed: int
    settings: dict[str, Any]
    returns: list[float] = field(default_factory=list)
    terminated: float = 0.0
    curve: list[Point] = field(default_factory=list)  # its last point is the trained model
    warnings: list[str] = field(default_factory=list)
    error: str = ""
    traceback: str = ""

    @classmethod
    def parse(cls, entry: dict[str, Any]) -> Self:
        return replace(cls(**entry), curve=[Point(*point) for point in entry["curve"]])


@dataclass(frozen=True)
class Job:
    env: EnvFactory
    contestant: Contestant
    seed: int
    n_episodes: int
    curve_episodes: int = CURVE_EPISODES

    def run(self, on_progress: Callable[[float], None] | None = None) -> Run:
        """A failure is returned, and not raised. `on_progress` gets the share that is done."""
        with _recorded_warnings() as caught:
            try:
                model, run = self.train(on_progress)
                _close(model)
            except Exception as error:  # whatever the user's model or environment may raise
                run = self.failure(error)
        return replace(run, warnings=list(dict.fromkeys(str(each.message) for each in caught)))

    def train(self, on_progress: Callable[[float], None] | None = None) -> tuple[Any, Run]:
        total = self.contestant.total_timesteps
        with closing(self.env.single()) as test_env:
            env = self.env.for_training()
            curve = _Curve(test_env, min(self.curve_episodes, self.n_episodes))
            model = self.contestant.make(env, self.seed)
            _check_model(model, test_env)
            is_planner = isinstance(model, Planner)
            due = 2 if is_planner else total * _FIRST_CHECKPOINT

            def callback(*_: Any) -> bool:
                nonlocal due
                if model.num_timesteps >= due:
                    due = model.num_timesteps * _CHECKPOINT_RATIO
                    curve.note(model)
                if on_progress and not is_planner:
                    on_progress(min(1, model.num_timesteps / total))
                return True

            if is_planner:
                model.learn(callback=callback)
                model.q_values  # noqa: B018  # what `predict` needs is a part of the training
            else:
                model.learn(total, callback=callback)
            final = curve.note(model, self.n_episodes)
        outcome = {"returns": final.returns.tolist(), "terminated": final.terminated}
        return model, self._run(**outcome, curve=curve.points)

    def failure(self, error: BaseException) -> Run:
        trace = "".join(traceback.format_exception(error))
        return self._run(error=f"{type(error).__name__}: {error}", traceback=trace)

    def _run(self, **outcome: Any) -> Run:
        return Run(self.contestant.label, self.seed, self.contestant.describe(), **outcome)


class _Curve:
    """The mean return of the first few episodes, with the clock stopped while they are run."""

    def __init__(self, env: gym.Env, n_episodes: int) -> None:
        self.points: list[Point] = []
        self._env = env
        self._n_episodes = n_episodes
        self._start = time.perf_counter()

    def note(self, model: Any, n_episodes: int | None = None) -> rollouts.Evaluation:
        seconds = time.perf_counter() - self._start
        seeds = range(n_episodes or self._n_episodes)
        normaliser = rollouts.own_normaliser(model)
        result = rollouts.summarise(
            rollouts.run_episodes(model, Runner(self._env), seeds, None, normaliser)
        )
        if not np.isfinite(result.returns).all():
            raise ValueError(f"An episode's return is {result.mean}. Check the rewards.")
        mean = float(result.returns[: self._n_episodes].mean())
        self.points.append(Point(_steps_of(model), seconds, mean))
        self._start = time.perf_counter() - seconds
        return result


def _steps_of(model: Any) -> int:
    """A planner's are the transitions that went into its model, and none if it read a table."""
    if not isinstance(model, Planner):
        return int(model.num_timesteps)
    task = task_of(model)
    stepped = task.model.get().steps if task.model else 0
    if stepped or task.discretizer.grid is None:
        return int(stepped)
    return model.mdp.rewards.size * task.discretizer.repeat  # by batched physics


def _check_model(model: Any, env: gym.Env) -> None:
    if not (hasattr(model, "learn") and hasattr(model, "predict")):
        raise TypeError(f"The function must return a model, and returned {brief(model)}.")
    # Stable-Baselines3 moves the channels of an image, and `predict` takes either order.
    has_image = any(part.dtype == np.uint8 for part in leaf_spaces(env.observation_space))
    for name in ("action_space",) if has_image else ("action_space", "observation_space"):
        given = getattr(env, name)
        if not same_space(getattr(model, name, given), given):
            raise ValueError(
                f"The model's {name} is {getattr(model, name)}, but all are evaluated on {given}. "
                "Put any wrapper that changes it around the env that you pass to compare."
            )


def _close(model: Any) -> None:
    """A model's vector environment may hold worker processes."""
    if not isinstance(model, BaseAgent) and getattr(model, "env", None) is not None:
        model.env.close()


@contextmanager
def _recorded_warnings() -> Iterator[list[warnings.WarningMessage]]:
    """On another thread they are left to be shown, since recording them is not thread-safe."""
    if threading.current_thread() is not threading.main_thread():
        yield []
        return
    with warnings.catch_warnings(record=True) as caught:
        yield caught
