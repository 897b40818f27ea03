"""Small tasks of the kinds that users bring, and the real steps that Dyna gets on each task."""

import math
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from benchmarks import CAR, POLE
from benchmarks.approx.quadrotor import QUADROTOR
from benchmarks.tuning.tasks import NoisyCart, Task


class Trolley(Task):
    """Four axes: bring a trolley to 0 without swinging its load."""

    high = np.array([3, 3, 1, 3], np.float32)
    observation_space = spaces.Box(-high, high)
    action_space = spaces.Box(-1, 1, (1,))

    def start(self) -> None:
        self.state = self.np_random.uniform([-2, -0.2, -0.3, -0.2], [2, 0.2, 0.3, 0.2])

    def show(self) -> Any:
        return self.state

    def move(self, action: Any) -> tuple[float, bool]:
        x, speed, angle, spin = self.state.tolist()
        push = 2 * min(max(float(action[0]), -1), 1)
        speed += 0.1 * push
        spin += 0.1 * (-4 * math.sin(angle) - 0.6 * push * math.cos(angle))
        x, angle = x + 0.1 * speed, angle + 0.1 * spin
        self.state = np.clip([x, speed, angle, spin], -self.high, self.high)
        return -0.1 * (x**2 + 10 * angle**2 + 0.01 * push**2), False


class Springs(Task):
    """Ten axes: five masses on noisy springs, with three motors. Places are badly scaled."""

    observation_space = spaces.Box(-np.inf, np.inf, (10,))
    action_space = spaces.Box(-1, 1, (3,))
    stiffness = np.eye(5, k=1) + np.eye(5, k=-1) - 2 * np.eye(5)

    def start(self) -> None:
        self.x, self.v = self.np_random.uniform(-1, 1, (2, 5))

    def show(self) -> Any:
        return np.concatenate([500 + 100 * self.x, self.v])

    def move(self, action: Any) -> tuple[float, bool]:
        action = np.clip(action, -1, 1)
        force = self.stiffness @ self.x - 0.3 * self.x**3
        force[::2] += action
        self.v = self.v + 0.15 * force + 0.02 * self.np_random.normal(size=5)
        self.x = self.x + 0.15 * self.v
        return -float(self.x @ self.x + 0.05 * action @ action), False


class Ferry(Task):
    """Steer to a small harbour. Places are in metres, and the heading wraps around."""

    high = np.array([3000, 3000, math.pi], np.float32)
    observation_space = spaces.Box(-high, high)
    action_space = spaces.Box(-1, 1, (1,))
    limit = 200

    def start(self) -> None:
        bearing, far = self.np_random.uniform(-math.pi, math.pi), self.np_random.uniform(800, 2000)
        self.x, self.y = far * math.cos(bearing), far * math.sin(bearing)
        self.heading = self.np_random.uniform(-math.pi, math.pi)

    def show(self) -> Any:
        return self.x, self.y, self.heading

    def move(self, action: Any) -> tuple[float, bool]:
        before = math.hypot(self.x, self.y)
        turned = self.heading + 0.3 * min(max(float(action[0]), -1), 1)
        self.heading = (turned + math.pi) % math.tau - math.pi
        self.x = min(max(self.x + 40 * math.cos(self.heading), -3000), 3000)
        self.y = min(max(self.y + 40 * math.sin(self.heading), -3000), 3000)
        far = math.hypot(self.x, self.y)
        return (before - far) / 100 - 0.1 + 20 * (far < 150), far < 150


class LostSales(Task):
    """Stock that arrives two days late. Each item held costs 1 a day, and each lost sale 4."""

    observation_space = spaces.MultiDiscrete([31, 11])
    action_space = spaces.Discrete(11)

    def start(self) -> None:
        self.stock = self.coming = 0

    def show(self) -> Any:
        return self.stock, self.coming

    def move(self, action: Any) -> tuple[float, bool]:
        left = self.stock - int(self.np_random.poisson(5))
        self.stock, self.coming = min(max(left, 0) + self.coming, 30), int(action)
        return -max(left, -4 * left), False


def order_up_to_16(observation: np.ndarray) -> int:
    """A rule for `LostSales`."""
    return int(np.clip(16 - observation.sum(), 0, 10))


def push_the_way_you_move(observation: np.ndarray) -> int:
    """A rule for MountainCar."""
    return 2 if observation[1] > 0 else 0


_OWN = {kind.__name__: kind for kind in (Trolley, Springs, Ferry, NoisyCart, LostSales)}


def make(name: str) -> gym.Env:
    if name in _OWN:
        return _OWN[name]()
    if name == "CliffWalking-v1":  # it has no time limit
        return gym.make(name, max_episode_steps=200)
    return gym.make(QUADROTOR if name == "Quadrotor" else name)


BESIDE_APPROX_PI = ("Trolley", "Springs", "Quadrotor", "Ferry", "NoisyCart")
BESIDE_VI = {"CliffWalking-v1": 1000, "FrozenLake-v1": 5000, "Taxi-v4": 30_000}
REAL_STEPS = {
    CAR: 2000,
    "Pendulum-v1": 1000,
    POLE: 2000,
    "MountainCarContinuous-v0": 3000,
    "InvertedPendulum-v5": 3000,
    "Acrobot-v1": 10_000,
    **dict.fromkeys(BESIDE_APPROX_PI, 3000),
    **BESIDE_VI,
    "Reacher-v5": 10_000,
    "InvertedDoublePendulum-v5": 10_000,
}
