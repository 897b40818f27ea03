"""One training run. All are timed alike, in CPU seconds from the id to the trained agent."""

import time
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks.approx.drawing import multiple_exposure
from benchmarks.results import Result
from benchmarks.versus_ppo.frozen import Frozen
from qepi_agents import ApproxPI, ConvergenceWarning, evaluate
from qepi_agents.common.vectors import EnvList
from qepi_agents.comparison.zoo import PPOSettings, make_ppo

_POINTS = 50  # of a learning curve


class Curve:
    """A callback that notes steps, CPU seconds and the last training episodes' mean return."""

    def __init__(self, steps: int) -> None:
        self.points: list[tuple[int, float, float]] = []
        self._interval = steps / _POINTS
        self._start = time.process_time()

    def __call__(self, scope: dict[str, Any], _: dict[str, Any]) -> bool:
        model = scope["self"]
        if model.num_timesteps >= (len(self.points) + 1) * self._interval and model.ep_info_buffer:
            mean = np.mean([episode["r"] for episode in model.ep_info_buffer])
            self.points.append((model.num_timesteps, round(self.seconds, 2), round(float(mean), 2)))
        return True

    @property
    def seconds(self) -> float:
        return time.process_time() - self._start


class Timed(gym.Wrapper):
    """Adds up the CPU time of the bare `step` and `reset`.

    Timing random actions instead would be no fair baseline, since they reset far more often.
    """

    seconds = 0.0

    def step(self, action: Any) -> Any:
        start = time.thread_time()
        result = self.env.step(action)
        self.seconds += time.thread_time() - start
        return result

    def reset(self, **options: Any) -> Any:
        start = time.thread_time()
        result = self.env.reset(**options)
        self.seconds += time.thread_time() - start
        return result


def run_ppo(env_id: str, tuning: PPOSettings, seed: int, episodes: int) -> Result:
    make_ppo(env_id, seed, tuning)  # imports torch, which is not counted
    model, result = _train(lambda: make_ppo(env_id, seed, tuning), tuning.steps)
    return result | _score(Frozen(model), env_id, episodes)


def run_agent(
    make: Callable[..., ApproxPI],
    env_id: str,
    steps: int,
    seed: int,
    episodes: int,
    with_picture: bool = False,
) -> Result:
    """It trains as `make(env_id, seed=seed)` does, but with a clock on each environment."""
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        warm = ApproxPI(env_id).learn(16)  # loads the compiled kernel, which is not counted
    envs: list[Timed] = []

    def make_timed() -> ApproxPI:
        envs.extend(Timed(gym.make(env_id)) for _ in range(warm.n_envs))
        return make(EnvList(envs), seed=seed)

    with warnings.catch_warnings(record=True, action="always") as caught:
        agent, result = _train(make_timed, steps)
    result |= {
        "env_seconds": sum(env.seconds for env in envs),
        "warned": any(each.category is ConvergenceWarning for each in caught),
        "sampler_calls": getattr(agent, "sampler_calls", 0),
        "variables": max(record.get("variables", 0) for record in agent.history),
    }
    for key in ("residual_kept", "chain_break_fraction"):
        if values := [record[key] for record in agent.history if key in record]:
            result[key] = float(np.median(values))
    if with_picture:
        result["picture"] = multiple_exposure(agent, env_id)
    return result | _score(agent, env_id, episodes)


def _train(make: Callable[[], Any], steps: int) -> tuple[Any, Result]:
    curve = Curve(steps)
    model = make().learn(steps, callback=curve)
    result = {"cpu_seconds": curve.seconds, "steps": model.num_timesteps, "curve": curve.points}
    return model, result


def _score(policy: Any, env_id: str, episodes: int) -> Result:
    """The last policy, on episodes that had no part in training or in choosing anything."""
    return {"returns": evaluate(policy, env_id, episodes).returns.round(2).tolist()}
