"""Small environments for the approximate agents, whose best returns are known on paper."""

import gymnasium as gym
import numpy as np
from gymnasium import spaces


class Match(gym.Env):
    """Shows -1 or 1 on each axis, and pays 1 for each part of the action that copies its sign.

    A discrete part copies -1 with its first choice, and 1 with its last. Episodes have 5 steps.
    """

    def __init__(self, action_space=None):
        self.action_space = action_space or spaces.Discrete(2)
        self.axes = int(np.prod(self.action_space.shape))
        self.observation_space = spaces.Box(-1, 1, (self.axes,))
        self.steps = 0

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.t = 0
        return self.draw(), {}

    def draw(self):
        self.signs = np.where(self.np_random.random(self.axes) < 0.5, -1, 1)
        return self.show()

    def show(self):
        return self.signs.astype(np.float32)

    def step(self, action):
        space = self.action_space
        assert space.contains(action), action
        if isinstance(space, spaces.Box):
            low, high = space.low, space.high
        else:
            low = getattr(space, "start", 0)
            high = low + getattr(space, "nvec", 2 if space.shape else space.n) - 1
        position = np.ravel((action - low) / (high - low))
        reward = float(np.where(self.signs > 0, position, 1 - position).sum())
        self.t += 1
        self.steps += 1
        return self.draw(), reward, self.t == 5, False, {}


class DictMatch(Match):
    """The sign is a Discrete that starts at -1, among parts that say nothing."""

    def __init__(self):
        super().__init__()
        noise = spaces.Tuple([spaces.Box(0, 1, (2, 2)), spaces.MultiDiscrete([2, 3])])
        self.observation_space = spaces.Dict(sign=spaces.Discrete(3, start=-1), noise=noise)

    def show(self):
        noise = self.np_random.random((2, 2), np.float32), self.np_random.integers([2, 3])
        return {"sign": int(self.signs[0]), "noise": noise}


class Masked(Match):
    """The third action is legal at -1 alone, and pays 2. `where` says how the mask is shown."""

    def __init__(self, where):
        super().__init__(spaces.Discrete(3))
        self.where = where
        if where == "method":
            self.action_masks = self.mask
        if where == "observation":
            parts = {"sign": self.observation_space, "action_mask": spaces.MultiBinary(3)}
            self.observation_space = spaces.Dict(parts)

    def mask(self):
        return np.array([1, 1, self.signs[0] < 0], np.int8)

    def show(self):
        sign = super().show()
        return {"sign": sign, "action_mask": self.mask()} if self.where == "observation" else sign

    def info(self):
        return {"action_mask": self.mask()} if self.where == "info" else {}

    def reset(self, *, seed=None, options=None):
        return super().reset(seed=seed)[0], self.info()

    def step(self, action):
        assert self.mask()[action], "illegal"
        observation, _, terminated, truncated, _ = super().step(action)
        return observation, float(action), terminated, truncated, self.info()


class Counter(gym.Env):
    """Shows its step count in an array that it reuses, and pays that count.

    Its episodes end after 3 steps, by termination and by a time limit in turn.
    """

    observation_space = spaces.Box(0, 3, (1,))
    action_space = spaces.Discrete(2)

    def __init__(self):
        self.count = np.zeros(1, np.float32)
        self.terminates = False

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.count[0] = 0
        return self.count, {}

    def step(self, action):
        self.count += 1
        over = bool(self.count[0] == 3)
        self.terminates ^= over
        terminated = over and self.terminates
        return self.count, float(self.count[0]), terminated, over and not terminated, {}
