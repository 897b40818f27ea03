"""Small environments with finitely many observations, written as users write them."""

import gymnasium as gym
import numpy as np
from gymnasium import spaces

MOVES = [(-1, 0), (1, 0), (0, -1), (0, 1)]


class Maze(gym.Env):
    """6x6, with a wall across row 2 but for its last column. The shortest path has 15 steps."""

    action_space = spaces.Discrete(4)

    def __init__(self, space=None, show=None, attribute="cell"):
        self.observation_space = space or spaces.Box(0, 5, (2,), np.float32)
        self.show = show or (lambda cell: np.array(cell, self.observation_space.dtype))
        self.attribute, self.walls = attribute, np.zeros((6, 6), bool)
        self.walls[2, :5] = True

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        setattr(self, self.attribute, np.zeros(2, int))
        return self.show((0, 0)), {}

    def step(self, action):
        cell = getattr(self, self.attribute)
        self.walls[tuple(cell)]  # fails for a cell that is not on the map, or not whole
        target = np.clip(cell + MOVES[action], 0, 5)
        cell = cell if self.walls[tuple(target)] else target
        setattr(self, self.attribute, cell)
        return self.show(tuple(cell.tolist())), -1.0, cell.tolist() == [5, 0], False, {}


def _image(cell):
    picture = np.zeros((6, 6, 3), np.uint8)
    picture[cell] = 255
    return picture


# A space of each kind, and how a cell of the 6x6 board looks in it.
KINDS = {
    "Discrete": (spaces.Discrete(36, start=3), lambda c: 3 + 6 * c[0] + c[1]),
    "MultiDiscrete": (spaces.MultiDiscrete([6, 6]), np.array),
    "MultiBinary": (spaces.MultiBinary(12), lambda c: np.eye(6, dtype=np.int8)[list(c)].ravel()),
    "Tuple": (spaces.Tuple([spaces.Discrete(6), spaces.Discrete(6)]), tuple),
    "Dict": (
        spaces.Dict(agent=spaces.Box(0, 5, (2,), int), mission=spaces.Text(9)),
        lambda c: {"agent": np.array(c), "mission": "leave"},
    ),
    "integer Box, too wide": (spaces.Box(0, 6, (2,), np.int32), lambda c: np.int32(c)),
    "float Box": (spaces.Box(0, 5, (2,), np.float32), np.float32),
    "unbounded Box": (spaces.Box(-np.inf, np.inf, (2,), np.float64), np.float64),
    "scaled Box": (spaces.Box(0, 1, (2,), np.float32), lambda c: np.float32(c) / 7),
    "image": (spaces.Box(0, 255, (6, 6, 3), np.uint8), _image),
}


class Hidden(gym.Env):
    """An MDP of at most 36 states behind one of KINDS. Episodes start anywhere."""

    def __init__(self, chances, rewards, kind):
        self.chances, self.rewards = chances.cumsum(axis=2), rewards
        self.observation_space, self.show = KINDS[kind]
        self.action_space = spaces.Discrete(len(chances))

    def observe(self, state):
        return self.show(divmod(state, 6))

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.at = int(self.np_random.integers(len(self.rewards)))
        return self.observe(self.at), {}

    def step(self, action):
        reward = self.rewards[self.at, action]
        self.at = int(self.chances[action, self.at].searchsorted(self.np_random.random()))
        return self.observe(self.at), reward, False, False, {}


class Risky(gym.Env):
    """The prize is two steps away over ice that breaks one time in ten, or four by land."""

    action_space = spaces.Discrete(2)

    def __init__(self, space=None, draw=None):
        self.observation_space = space or spaces.Box(0, 4, (1,), np.float32)
        self.draw = draw or (lambda env: env.np_random.random())

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.place = 0
        return np.zeros(1, np.float32), {}

    def step(self, action):
        fell = self.place == 4 and self.draw(self) < 0.1
        won = self.place >= 3 and not fell
        self.place = min(4, self.place + 1) if self.place or action else 4
        return np.float32([self.place]), float(won), won or fell, False, {}


def winding_path(side):
    """FrozenLake's map of one path that snakes through a square."""
    rows = ["F" * side] * side
    for row in range(1, side, 2):
        rows[row] = ("H" * (side - 1) + "F")[:: 1 if row % 4 == 1 else -1]
    rows[0] = "S" + rows[0][1:]
    rows[-1] = ("F" * (side - 1) + "G")[:: 1 if side % 4 == 1 else -1]
    return gym.make("FrozenLake-v1", desc=rows, is_slippery=False, max_episode_steps=side**2)
