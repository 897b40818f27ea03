"""Small environments for contests."""

import pickle
from concurrent.futures import Executor, Future

import gymnasium as gym
import numpy as np
from gymnasium import spaces


class Pickling(Executor):
    """A pool of processes, but for the time that it takes to start one."""

    def submit(self, *call):
        function, *arguments = pickle.loads(pickle.dumps(call))
        (future := Future()).set_result(pickle.loads(pickle.dumps(function(*arguments))))
        return future


class Scaled(gym.Env):
    """Say the number that is shown, less `offset`, four times."""

    observation_space = spaces.Box(-np.inf, np.inf, (1,))
    action_space = spaces.Box(-1, 1, (1,))

    def __init__(self, offset=500, pay=1):
        self.offset = offset
        self.cost = -pay
        self.lifetime = 0

    def show(self):
        self.x = self.np_random.uniform(-1, 1)
        return np.float32([self.offset + self.x])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        return self.show(), {}

    def step(self, action):
        self.t += 1
        self.lifetime += 1
        reward = self.cost * abs(float(action[0]) - self.x)
        return self.show(), reward, False, self.t == 4, {}


class Counted(gym.Env):
    """A ring of three cells, whose class counts the steps of all its copies."""

    observation_space, action_space = spaces.Discrete(3), spaces.Discrete(2)
    calls = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = 0
        return 0, {}

    def step(self, action):
        Counted.calls += 1
        self.cell = (self.cell + int(action)) % 3
        return self.cell, float(self.cell == 2), False, False, {}


class Curriculum(gym.Env):
    """Its one step pays the number of its resets so far."""

    observation_space, action_space = spaces.Discrete(1), spaces.Discrete(2)

    def __init__(self):
        self.resets = 0

    def reset(self, *, seed=None, options=None):
        self.resets += 1
        return 0, {}

    def step(self, action):
        return 0, self.resets, True, False, {}


class Sweeper(gym.Env):
    """Visit the cells of a floor, seeing only the position: random actions beat most fixed ones."""

    observation_space, action_space = spaces.Box(0, 4, (2,)), spaces.Discrete(4)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.path = [tuple(self.np_random.integers(0, 5, 2))]
        return np.float32(self.path[-1]), {}

    def step(self, action):
        cell = tuple(np.add(self.path[-1], [(1, 0), (-1, 0), (0, 1), (0, -1)][action]).clip(0, 4))
        is_new = cell not in self.path
        self.path.append(cell)
        return np.float32(cell), float(is_new), False, len(self.path) > 60, {}


class Ladder(gym.Env):
    """Climb three rungs. The fixture compare-2 records this source, so leave it as it is."""

    observation_space, action_space = spaces.Discrete(4), spaces.Discrete(2)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.rung = 0
        return self.rung, {}

    def step(self, action):
        self.rung = self.rung + 1 if action else 0
        return self.rung, float(self.rung == 3), self.rung == 3, False, {}
