"""The learning curves, and the picture of a landing."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks.reporting import style
from benchmarks.results import Result
from qepi_agents.errors import import_extra

_STEPS_BETWEEN_FRAMES = 16


def multiple_exposure(agent: Any, env_id: str) -> np.ndarray:
    """The first episode of the evaluation in one image, for a scene with a black sky."""
    os.environ.setdefault("SDL_VIDEODRIVER", "dummy")
    with gym.make(env_id, render_mode="rgb_array") as env:
        observation, _ = env.reset(seed=0)
        frames: list[Any] = []
        steps = 0
        done = False
        while not done:
            action, _ = agent.predict(observation, deterministic=True)
            observation, _, terminated, truncated, _ = env.step(action)
            done = terminated or truncated
            frame = env.render()  # at every step, or the exhaust would never fade
            if done or steps % _STEPS_BETWEEN_FRAMES == 0:
                frames.append(frame)
            steps += 1
    trail = (0.6 * np.max(frames, axis=0)).astype(np.uint8)
    is_sky = ~frames[-1].any(axis=2, keepdims=True)
    return np.where(is_sky, trail, frames[-1])


def curves(runs: Mapping[str, Mapping[str, Sequence[Result]]]) -> Any:
    """A panel for each task, with the runs of each agent."""
    figure = import_extra("matplotlib.figure", "plot").Figure((10, 5.6), layout="constrained")
    for panel, (task, by_agent) in zip(
        figure.subplots(2, 3, sharex=True).flat, runs.items(), strict=False
    ):
        for series, (name, each) in enumerate(by_agent.items()):
            for number, run in enumerate(each):
                _, seconds, returns = np.reshape(run["curve"], (-1, 3)).T
                look = style(series, markevery=[-1] if len(seconds) else None, linewidth=1)
                panel.plot(seconds, returns, label=None if number else name, **look)
        panel.set(title=task, xscale="log")
        panel.grid(alpha=0.25)
    figure.axes[0].legend(loc="lower right")
    figure.supxlabel("CPU seconds")
    figure.supylabel("mean return of the last 100 training episodes")
    return figure
