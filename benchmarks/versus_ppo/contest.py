"""One contestant's run. All are timed alike: from the id to the trained agent, on one core."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import gymnasium as gym

from benchmarks import HELD
from benchmarks.measuring import PeakMemory, best_time, timed
from benchmarks.results import Result, hardware
from benchmarks.versus_ppo.ppo import Frozen, Tuning, make_ppo
from qepi_agents import QEPI, VI, ConvergenceWarning, SoftVI, evaluate
from qepi_envs.mdp.finite import store_of

_CHECKPOINT_RATIO = 1.6


class Curve:
    """A callback that notes the return against training time, with the clock stopped meanwhile."""

    def __init__(self, env_id: str, episodes: int, first: int, view: Callable[[Any], Any]) -> None:
        self.points: list[tuple[float, float]] = []
        self._env_id, self._episodes, self._due, self.view = env_id, episodes, float(first), view
        self._start = time.perf_counter()

    def __call__(self, scope: dict[str, Any], _: dict[str, Any]) -> bool:
        if scope["self"].num_timesteps >= self._due:
            self._due = scope["self"].num_timesteps * _CHECKPOINT_RATIO
            self.note(scope["self"])
        return True

    def note(self, model: Any) -> Any:
        seconds = time.perf_counter() - self._start
        result = evaluate(self.view(model), self._env_id, self._episodes)
        self.points.append((seconds, result.mean))
        self._start = time.perf_counter() - seconds
        return result


def planners(env_id: str) -> dict[str, Callable[..., Any]]:
    held = {"QEPI, held": partial(QEPI, **HELD[env_id])} if env_id in HELD else {}
    return {"VI": VI, "SoftVI": SoftVI, "QEPI": QEPI, **held}


def run_planner(env_id: str, name: str, grid: int | None, seed: int, episodes: int) -> Result:
    make, resized = planners(env_id)[name], {"grid": grid} if grid else {}

    def warm_up() -> None:
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            make(env_id, grid=3).learn(2)

    def train(curve: Curve) -> Any:
        agent = make(env_id, seed=seed, **resized).learn(callback=curve)
        agent.q_values  # noqa: B018  # what predict needs is part of the training
        return agent

    agent, result = _measure(env_id, episodes, warm_up, train, first=2, view=lambda agent: agent)
    return result | {
        "grid": str(agent.mdp.grid),
        "simulator_steps": agent.mdp.rewards.size * store_of(agent.mdp).discretizer.repeat,
        "converged": agent.converged,
    }


def run_ppo(env_id: str, tuning: Tuning, seed: int, episodes: int) -> Result:
    model, result = _measure(
        env_id,
        episodes,
        warm_up=lambda: make_ppo(env_id, seed, tuning),
        train=lambda curve: make_ppo(env_id, seed, tuning).learn(tuning.steps, callback=curve),
        first=max(tuning.steps // 64, 256),
        view=Frozen,
    )
    return result | {"simulator_steps": model.num_timesteps}


def _measure(
    env_id: str,
    episodes: int,
    warm_up: Callable[[], Any],
    train: Callable[[Curve], Any],
    first: int,
    view: Callable[[Any], Any],
) -> tuple[Any, Result]:
    """Warming up imports torch, or loads the compiled kernels. It is reported, and not counted."""
    _, warm_up_seconds = timed(warm_up)
    with PeakMemory() as memory:
        curve = Curve(env_id, episodes, first, view)
        model = train(curve)
        final = curve.note(model)
    policy, observation = view(model), gym.make(env_id).reset(seed=0)[0]
    return model, {
        "returns": final.returns.tolist(),
        "terminated": final.terminated,
        "seconds": curve.points[-1][0],
        "warm_up_seconds": warm_up_seconds,
        "peak_bytes": memory.peak,
        "predict_seconds": best_time(
            lambda: policy.predict(observation, deterministic=True), calls=200
        ),
        "curve": curve.points,
        "hardware": hardware(),
    }
