"""Random tasks with continuous states, whose optimum has a closed form, and a grade for each.

`python -m tests.continuous_quirks FIRST COUNT` grades `VI(env).learn()` on a range of seeds, and
with `tune` as a third argument it grades `tune(env, VI)`.

A shortfall is a share of the optimum, on the same starts. A policy is right if it is silent and at
most 10% short. A warning is a false alarm if the policy is at most 3% short, which is the lowest
bar that any warning has. `settled` is wrong if the policy is more than 5% short.
"""

import logging
import math
import random
import sys
import time
import warnings
from collections import defaultdict
from enum import Enum
from types import SimpleNamespace

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qepi_agents import VI, evaluate, tune
from qepi_envs import ModelError, ModelWarning

EPISODES = 300  # for the grade. Fewer would miss a policy that fails from a few starts
BUDGET = 3_000_000
MOVES = ((0, 0, 0), (1, 0, 0), (-1, 0, 0), (0, 1, 0), (0, -1, 0), (0, 0, 1), (0, 0, -1))
# For each quirk, its values. Those that are listed twice are twice as likely.
QUIRKS = {
    "aim": ["arrive", "arrive", "stay near", "larger prize"],
    "axes": [1] * 12 + [2] * 7 + [3],
    "acts": ["discrete", "discrete", "box"],
    "room": [1, 1, 1, 4, 15, math.inf],  # the observation's bounds, where the task lies within 1
    "seen": ["plain", "plain", "scaled", "dict"],
    "home": ["list", "array"],
    "clock": ["wrapper", "truncated", "terminated"],
    "scale": [1, 1, 0.001, 1000],
}


class Grade(Enum):
    RIGHT = "right"
    TOLD = "told"
    SILENT = "silently more than 10% short"
    FALSE_ALARM = "false alarm"
    WRONGLY_SETTLED = "settled, and more than 5% short"
    SETTLED = "settled, and within 5%"
    UNSETTLED = "not settled, and within 5%"
    SHORT = "not settled, and more than 5% short"


def draw_task(seed, **fixed):
    draw = random.Random(seed)
    task = SimpleNamespace(**{name: draw.choice(values) for name, values in QUIRKS.items()} | fixed)
    task.speed = draw.uniform(0.07, 0.2)
    # A goal is a box. Discrete moves can always enter one that is wider than a move.
    least = 0.55 if task.acts == "discrete" else 0.25
    task.radius = task.speed * draw.uniform(least, 1.2)
    task.goal = [draw.uniform(0.4, 0.8) * draw.choice([-1, 1]) for _ in range(task.axes)]
    task.limit = math.ceil(task.axes * 1.8 / task.speed) + 5
    return task


class Point(gym.Env):
    """It moves along one axis at a time, or for Box actions along all at once."""

    def __init__(self, task):
        self.aim, self.seen, self.home, self.clock = task.aim, task.seen, task.home, task.clock
        self.speed, self.radius, self.goal = task.speed, task.radius, tuple(task.goal)
        self.limit, self.scale, self.room = task.limit, task.scale, float(task.room)
        n = task.axes
        self.is_discrete = task.acts == "discrete"
        self.action_space = (
            spaces.Discrete(2 * n + 1) if self.is_discrete else spaces.Box(-1, 1, (n,))
        )
        reach = self.room * (50 if self.seen == "scaled" else 1)
        box = spaces.Box(-reach, reach, (n,))
        self.observation_space = spaces.Dict(at=box) if self.seen == "dict" else box

    def observe(self):
        seen = np.array([50 * x for x in self.at] if self.seen == "scaled" else self.at, np.float32)
        return {"at": seen} if self.seen == "dict" else seen

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        start = self.np_random.uniform(-0.9, 0.9, len(self.goal))
        self.at, self.t = (start if self.home == "array" else start.tolist()), 0
        return self.observe(), {}

    def step(self, action):
        """In one loop over plain floats, since most of a run's time goes here."""
        at = self.at.tolist() if self.home == "array" else list(self.at)
        pushes = MOVES[action] if self.is_discrete else action.tolist()
        room, gaps = self.room, []
        for axis, x in enumerate(at):
            x += self.speed * pushes[axis]
            at[axis] = x = room if x > room else -room if x < -room else x
            gaps.append(abs(x - self.goal[axis]))
        self.at = np.array(at) if self.home == "array" else at
        self.t += 1

        ended = self.aim != "stay near" and max(gaps) < self.radius
        if self.aim == "larger prize":  # the small one is at the far wall, which no grid can miss
            gave_up = at[0] * self.goal[0] < 0 and abs(at[0]) > 0.95
            reward, ended = 10 * ended + gave_up, ended or gave_up
        else:
            reward = -1 if self.aim == "arrive" else -sum(gaps)
        late = self.t >= self.limit
        ended = ended or (late and self.clock == "terminated")
        return self.observe(), self.scale * reward, ended, late and self.clock == "truncated", {}


def build_env(task):
    env = Point(task)
    return gym.wrappers.TimeLimit(env, task.limit) if task.clock == "wrapper" else env


def best_return(task, start):
    """Walls never help, but for shifting the places that discrete moves can reach."""
    if task.aim == "larger prize":
        return 10 * task.scale
    gaps = np.abs(np.subtract(start, task.goal))
    is_discrete = task.acts == "discrete"
    if task.aim == "arrive":
        moves = np.ceil((gaps - task.radius).clip(min=0) / task.speed)
        return -task.scale * max(1, moves.sum() if is_discrete else moves.max())
    total = 0
    for _ in range(task.limit):
        if not is_discrete:
            gaps = (gaps - task.speed).clip(min=0)
        elif gaps.max() > task.speed / 2:
            gaps[gaps.argmax()] = abs(gaps.max() - task.speed)
        total -= gaps.sum()
    return task.scale * total


def shortfall_of(agent, task):
    env = build_env(task)
    best = 0
    for seed in range(EPISODES):
        env.reset(seed=seed)
        best += best_return(task, env.unwrapped.at) / EPISODES
    return (best - evaluate(agent, env, EPISODES).mean) / abs(best)


def grade_learn(task):
    with warnings.catch_warnings(record=True, action="always", category=ModelWarning) as caught:
        try:
            agent = VI(build_env(task)).learn()
        except ModelError as error:
            return Grade.TOLD, f"refused: {error}"
    shortfall = shortfall_of(agent, task)
    account = "; ".join([f"{shortfall:.1%} short", *(str(each.message) for each in caught)])
    if caught:
        return Grade.TOLD if shortfall > 0.03 else Grade.FALSE_ALARM, account
    return Grade.SILENT if shortfall > 0.1 else Grade.RIGHT, account


def grade_tune(task):
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        result = tune(build_env(task), VI, budget=BUDGET, n_episodes=30)
    shortfall = shortfall_of(result.agent, task)
    account = f"{shortfall:.1%} short; {result.reason}; {result.code}"
    if result.settled:
        return Grade.WRONGLY_SETTLED if shortfall > 0.05 else Grade.SETTLED, account
    return Grade.SHORT if shortfall > 0.05 else Grade.UNSETTLED, account


def main(first, count, grader="learn"):
    logging.getLogger("qepi_agents").setLevel(logging.ERROR)
    seeds, began = defaultdict(list), time.process_time()
    for seed in range(int(first), int(first) + int(count)):
        task = draw_task(seed)
        grade, account = {"learn": grade_learn, "tune": grade_tune}[grader](task)
        seeds[grade].append(seed)
        quirks = [getattr(task, name) for name in QUIRKS]
        print(f"{seed}: {grade.value}: {quirks}: {account}", flush=True)
    for grade, found in seeds.items():
        print(f"{len(found):5} {grade.value}")
    print(f"{(time.process_time() - began) / int(count):.2f} s of CPU a case")


if __name__ == "__main__":
    main(*sys.argv[1:])
