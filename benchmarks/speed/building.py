"""All of `VI(env).learn()` against as many bare steps, on environments in plain Python."""

import itertools
import math
import time
from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from benchmarks.results import Result
from qepi_agents import VI

_MOVES = ((-1, 0), (1, 0), (0, -1), (0, 1))


class Warehouse(gym.Env):
    """Cross a floor with shelves on it. A move may slip."""

    def __init__(self, side: int, slip: float = 0) -> None:
        self.side, self.slip = side, slip
        self.shelves = np.random.default_rng(0).random((side, side)) < 0.15
        self.shelves[[0, -1]] = self.shelves[:, [0, -1]] = False
        self.observation_space = spaces.MultiDiscrete([side, side])
        self.action_space = spaces.Discrete(4)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict]:
        super().reset(seed=seed)
        self.at = np.zeros(2, int)
        return self.at.copy(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict]:
        if self.slip and self.np_random.random() < self.slip:
            action = (action + 1) % 4
        row, column = (self.at + _MOVES[action]).tolist()
        if 0 <= row < self.side and 0 <= column < self.side and not self.shelves[row, column]:
            self.at = np.array([row, column])
        arrived = row == column == self.side - 1
        return self.at.copy(), float(arrived), arrived, False, {}


class Shop(gym.Env):
    """Order stock to meet a demand, which is known for each day of the year, or else random."""

    def __init__(self, days: int, shelf: int) -> None:
        self.days, self.shelf = days, shelf
        self.observation_space = spaces.MultiDiscrete([days, shelf + 1])
        self.action_space = spaces.Discrete(21)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict]:
        super().reset(seed=seed)
        self.day = self.stock = 0
        return np.array([0, 0]), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict]:
        is_known, held = self.days > 1, min(self.stock + int(action), self.shelf)
        demand = round(8 + 6 * math.sin(self.day)) if is_known else self.np_random.integers(17)
        sold = min(held, int(demand))
        self.day, self.stock = (self.day + 1) % self.days, held - sold
        profit = 3.0 * sold - float(action) - 5.0 * bool(action) - 0.1 * self.stock
        return np.array([self.day, self.stock]), profit, False, False, {}


class Cart(gym.Env):
    """Bring a cart on a slope to rest at the origin. It keeps its state in two floats."""

    def __init__(self, pushes: int) -> None:
        self.observation_space = spaces.Box(-1, 1, (2,))
        self.action_space, self.forces = (
            spaces.Discrete(pushes),
            np.linspace(-1, 1, pushes).tolist(),
        )

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict]:
        super().reset(seed=seed)
        self.x, self.v = float(self.np_random.uniform(-0.8, 0.8)), 0.0
        return np.array([self.x, self.v], np.float32), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict]:
        force = self.forces[action] - 0.3 * math.sin(3 * self.x) - 0.1 * self.v * abs(self.v)
        self.v = min(max(self.v + 0.1 * force, -1.0), 1.0)
        self.x = min(max(self.x + 0.1 * self.v, -1.0), 1.0)
        seen = np.array([self.x, self.v], np.float32)
        return seen, -float(seen @ seen), False, False, {}


PROBLEMS: dict[str, tuple[type, Callable[[int], dict[str, Any]]]] = {
    "state enumeration, 4 actions": (Warehouse, lambda shrink: {"side": 200 // shrink}),
    "state enumeration, 4 noisy actions": (
        Warehouse,
        lambda shrink: {"side": 40 // shrink, "slip": 0.1},
    ),
    "state enumeration, 21 actions": (Shop, lambda shrink: {"days": 365 // shrink, "shelf": 40}),
    "state enumeration, 21 noisy actions": (
        Shop,
        lambda shrink: {"days": 1, "shelf": 100 // shrink},
    ),
    "grid, 3 actions": (Cart, lambda _: {"pushes": 3}),
    "grid, 11 actions": (Cart, lambda _: {"pushes": 11}),
}


def against_bare_steps(name: str, shrink: int, repeats: int) -> Result:
    """In CPU time, the median of `repeats` pairs. Steps are counted in a run of their own.

    The best of each would favour the shorter run, which more often has the core to itself.
    """
    kind, arguments = PROBLEMS[name]
    grid = 129 // shrink if kind is Cart and shrink > 1 else None
    counter = itertools.count()

    def counted_step(env: gym.Env, action: Any) -> Any:
        next(counter)
        return kind.step(env, action)  # type: ignore[attr-defined]

    def learn(kind: type) -> None:
        VI(gym.wrappers.TimeLimit(kind(**arguments(shrink)), 500), grid=grid).learn()

    learn(type(kind.__name__, (kind,), {"step": counted_step}))
    steps, env = next(counter), kind(**arguments(shrink))
    actions = list(np.random.default_rng(0).integers(env.action_space.n, size=steps))

    def step_bare() -> None:
        env.reset(seed=0)
        for action in actions:
            if env.step(action)[2]:
                env.reset()

    times = [(_cpu_time(lambda: learn(kind)), _cpu_time(step_bare)) for _ in range(repeats)]
    whole, bare = sorted(times, key=lambda pair: pair[0] / pair[1])[repeats // 2]
    return {
        "steps": steps,
        "microseconds": bare / steps * 1e6,
        "seconds": whole,
        "ratio": whole / bare,
    }


def _cpu_time(function: Callable[[], Any]) -> float:
    start = time.process_time()
    function()
    return time.process_time() - start
