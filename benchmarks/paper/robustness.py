"""Experiment 8: whether soft VI is robust to imprecise transitions, as the paper says."""

from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from benchmarks import CAR
from benchmarks.measuring import mean_interval
from benchmarks.paper.common import Setup
from benchmarks.reporting import print_table
from benchmarks.results import Result
from qepi_agents import VI, SoftVI, evaluate


class Trembling(gym.Wrapper):
    """The paper's noise: a step departs from a Gaussian draw around the state that was observed."""

    def __init__(self, env: gym.Env, cells: float, grid: int) -> None:
        super().__init__(env)
        box: Any = env.observation_space
        self._low, self._high = box.low, box.high
        self._sigma = cells * (box.high - box.low) / (grid - 1)

    def step(self, action: Any) -> Any:
        car: Any = self.unwrapped
        car.state = np.clip(car.np_random.normal(car.state, self._sigma), self._low, self._high)
        return self.env.step(action)


def robustness(setup: Setup) -> None:
    """VI and soft VI under imprecise transitions."""
    pick = setup.run.pick
    grid, episodes = pick(16, 128, 512), pick(2, 50, 1000)
    noises = pick([0, 1], [0, 1, 3], [0, 1, 3, 10])
    # A coarse grid blurs too, so it is the control.
    agents = {"VI": (grid, 0), **{f"soft VI, sigma {s}": (grid, s) for s in noises[1:]}}
    agents[f"VI, grid {grid // 4}"] = grid // 4, 0
    jobs = {name: partial(_drive, *agent, grid, noises, episodes) for name, agent in agents.items()}
    settings = {"grid": grid, "noises": noises, "episodes": episodes}
    results = setup.run.execute("paper-8-robustness", settings, jobs)

    rows = []
    for row, noise in enumerate(noises):
        for name in agents:
            returns = np.array(results[name]["returns"][row])
            gains = returns - results["VI"]["returns"][row]  # with the same starts and noise
            summary = {"return": returns.mean(), "over_VI": gains.mean()}
            interval = mean_interval([gains.tolist()])
            rows.append({"noise": noise, "agent": name, **summary, "interval": interval})
    results.conclude(rows)
    print_table(f"Mean return over {episodes:,} episodes, with noise in cells", rows)


def _drive(size: int, sigma: float, grid: int, noises: list[float], episodes: int) -> Result:
    """The agent plans for the car without noise."""
    agent = (SoftVI(CAR, grid=size, sigma=sigma) if sigma else VI(CAR, grid=size)).learn()
    cars = (Trembling(gym.make(CAR), noise, grid) for noise in noises)
    returns = [evaluate(agent, car, episodes).returns for car in cars]
    return {"returns": np.array(returns, int).tolist()}
