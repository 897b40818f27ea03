"""The tasks. Each defeats `VI(env).learn()` in a way of its own, which its docstring gives."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

_MOVES = np.array([[1.0, 0], [-1, 0], [0, 1], [0, -1]])


def _box(low: list[float], high: list[float]) -> spaces.Box:
    return spaces.Box(np.array(low, np.float32), np.array(high, np.float32))


class Task(gym.Env):
    """A subclass draws a start, shows some numbers, and moves."""

    limit = 100

    def start(self) -> None:
        raise NotImplementedError

    def show(self) -> Any:
        raise NotImplementedError

    def move(self, action: Any) -> tuple[float, bool]:
        """The reward, and whether the episode terminates."""
        raise NotImplementedError

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.t = 0
        self.start()
        return np.array(self.show(), self.observation_space.dtype), {}

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict]:
        self.t += 1
        reward, terminated = self.move(action)
        observation = np.array(self.show(), self.observation_space.dtype)
        return observation, float(reward), bool(terminated), self.t >= self.limit, {}


class Homing(Task):
    """The goal is smaller than the gap between the default action levels."""

    observation_space = _box([-np.inf] * 2, [np.inf] * 2)
    action_space = _box([-0.1] * 2, [0.1] * 2)

    def start(self) -> None:
        self.at = self.np_random.uniform(-1, 1, 2)

    def show(self) -> Any:
        return self.at

    def move(self, action: Any) -> tuple[float, bool]:
        self.at = self.at + action
        distance = math.hypot(*self.at)
        return -distance, distance < 0.02


class SoftLanding(Task):
    """A safe landing speed is finer than a cell of the default grid."""

    observation_space = _box([0, -30, 0], [100, 30, 100])
    action_space = spaces.Discrete(2)
    limit = 300

    def start(self) -> None:
        self.height = self.np_random.uniform(40, 60)
        self.speed = 0.0
        self.fuel = 100.0

    def show(self) -> Any:
        return self.height, self.speed, self.fuel

    def move(self, action: Any) -> tuple[float, bool]:
        burns = bool(action) and self.fuel > 0
        self.fuel = max(self.fuel - 1.3 * burns, 0.0)
        self.speed += 0.2 * (4.0 * burns - 1.62)
        self.height = max(self.height + 0.2 * self.speed, 0.0)
        is_down = self.height <= 0
        return -0.1 * burns + is_down * (100 if self.speed > -2 else -100), is_down


class TwoRooms(Task):
    """A wall with no thickness lies on the vertices of every odd grid. Its door is at the top."""

    observation_space = _box([0, 0], [10, 10])
    action_space = spaces.Discrete(4)
    limit = 200

    def start(self) -> None:
        self.at = self.np_random.uniform(0.5, 3, 2)

    def show(self) -> Any:
        return self.at

    def move(self, action: Any) -> tuple[float, bool]:
        to = (self.at + 0.3 * _MOVES[action]).clip(0, 10)
        if (self.at[0] < 5) == (to[0] < 5) or to[1] >= 8:
            self.at = to
        is_there = math.dist(self.at, (8.5, 1.5)) < 0.5
        return is_there, is_there


class Robot(Task):
    """A point among round obstacles. The goal is drawn too, so there are four axes."""

    observation_space = _box([-1] * 4, [1] * 4)
    action_space = _box([-1] * 2, [1] * 2)
    obstacles = ((0, 0, 0.3), (-0.5, 0.55, 0.2), (0.5, -0.55, 0.2))  # centres and radii
    speed = 0.08
    reach = 0.1

    def start(self) -> None:
        self.at = self._free_point()
        self.goal = self._free_point()

    def show(self) -> Any:
        return *self.at.tolist(), *self.goal.tolist()

    def move(self, action: Any) -> tuple[float, bool]:
        to = (self.at + self.speed * action).clip(-1, 1)
        if self._is_free(*to.tolist()):
            self.at = to
        return -1, math.dist(self.at.tolist(), self.goal.tolist()) < self.reach

    def _is_free(self, x: float, y: float) -> bool:
        return all((x - a) ** 2 + (y - b) ** 2 >= r * r for a, b, r in self.obstacles)

    def _free_point(self) -> np.ndarray:
        while not self._is_free(*(point := self.np_random.uniform(-0.9, 0.9, 2))):
            pass
        return point


class Cart(Task):
    """A cart to park at 0, which the defaults solve. The next two vary it."""

    observation_space = _box([-2, -2], [2, 2])
    action_space = spaces.Discrete(3)
    limit = 60
    mass = 1.0

    def start(self) -> None:
        self.x = self.np_random.uniform(-1.5, 1.5)
        self.v = 0.0

    def show(self) -> Any:
        return self.x, self.v

    def move(self, action: Any) -> tuple[float, bool]:
        self.v = min(max(self.v + 0.1 * (int(action) - 1) / self.mass, -2), 2)
        self.x = min(max(self.x + 0.1 * self.v, -2), 2)
        return -abs(self.x), False


class NoisyCart(Cart):
    """Its sensors are noisy, so no attribute equals the observation."""

    def show(self) -> Any:
        return np.array([self.x, self.v]) + self.np_random.normal(0, 0.01, 2)


class RandomMassCart(Cart):
    """Each episode has a mass of its own, which is not shown."""

    def start(self) -> None:
        super().start()
        self.mass = self.np_random.uniform(0.9, 1.1)


class Offset(Task):
    """It shows only the way to the goal, which does not say where the walls are."""

    observation_space = _box([-10, -10], [10, 10])
    action_space = spaces.Discrete(4)

    def start(self) -> None:
        self.at = self.np_random.uniform(0, 10, 2)
        self.goal = self.np_random.uniform(1, 9, 2)

    def show(self) -> Any:
        return self.goal - self.at

    def move(self, action: Any) -> tuple[float, bool]:
        self.at = (self.at + 0.5 * _MOVES[action]).clip(0, 10)
        is_there = math.dist(self.at, self.goal) < 0.5
        return 10 if is_there else -0.1, is_there


class Progress(Offset):
    """It pays for progress, from a distance that the last step stored."""

    observation_space = _box([0, 0], [10, 10])

    def start(self) -> None:
        self.at = self.np_random.uniform(0, 5, 2)
        self.goal = np.array([8.0, 7.0])
        self.distance = math.dist(self.at, self.goal)

    def show(self) -> Any:
        return self.at

    def move(self, action: Any) -> tuple[float, bool]:
        reward, is_there = super().move(action)
        before = self.distance
        self.distance = math.dist(self.at, self.goal)
        return reward + before - self.distance, is_there


class Battery(Task):
    """Power is bought at each hour's price, for a random demand. A shortage is rare, and dear."""

    observation_space = spaces.MultiDiscrete([22, 24])
    action_space = spaces.Discrete(11)
    limit = 96
    mean_demand = 3

    def start(self) -> None:
        self.charge = 10
        self.hour = 0

    def show(self) -> Any:
        return self.charge, self.hour

    def move(self, action: Any) -> tuple[float, bool]:
        demand = int(self.np_random.poisson(self.mean_demand))
        self.charge, reward = self.after(self.charge, self.hour, int(action), demand)
        self.hour = (self.hour + 1) % 24
        return reward, False

    @staticmethod
    def after(charge: int, hour: int, bought: int, demand: int) -> tuple[int, float]:
        """The next charge, and the reward."""
        left = charge + bought - demand
        price = 1 + 0.8 * math.sin(hour * math.pi / 12)
        return min(max(left, 0), 21), -bought * price - 10 * max(-left, 0) - 0.02 * max(left, 0)
