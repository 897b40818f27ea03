"""Small environments that combine quirks at random, and a grade for what `VI` makes of each.

`python -m tests.quirks FIRST COUNT` runs a range of seeds. A `World` is the truth behind a case:
optima and the policy's return are worked out in its arrays, with no code of the package.

A policy is optimal if it earns within 5% of the finite-horizon optimum; or within 5% of the optimum
at a long discount and 30% of the finite-horizon one; or if it is the optimum at the agent's own
discount. Noise allows a further 1% of the absolute rewards. Where two states look alike,
an optimum is the best that takes one action in both.

A warning is true if the case has the quirk that it names. One that offers a discount or a horizon
is true if that really gains at least half of its bar, 5% or 30%, and then counts as told even on an
optimal policy. Silence on twice the bar is counted apart. Harmful quirks are noise, states that
look alike, state that copies share, a wrong table, and environments of a vector that differ.
"""

import gc
import random
import re
import sys
import threading
import time
import warnings
from collections import Counter, defaultdict, deque
from dataclasses import dataclass, replace
from enum import Enum
from types import SimpleNamespace
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pygame
from gymnasium import spaces, wrappers
from gymnasium.vector import SyncVectorEnv
from matplotlib.path import Path
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv

from qepi_agents import VI
from qepi_envs import ModelError

# For each quirk: the chance that a case has it, its plain value, and its others.
QUIRKS = {
    "layout": (0.5, "graph", ["corridor", "lock"]),
    "ends": (0.7, None, ["terminated", "truncated", "either"]),
    "clock": (0.6, "wrapper", ["truncated", "terminated", "both flags", "inside a longer"]),
    "starts": (0.3, 1, [2, 3]),
    "mask": (0.35, None, ["info", "observation", "method"]),
    "table": (0.25, None, ["right", "right", "wrong"]),
    "rock": (0.15, None, ["path", "pixels", "tile"]),
    "home": (0.7, "s", ["nested", "slots", "array", "view", "deque", "large", "closure"]),
    "noise": (0.12, None, ["slip", "slip", "reward"]),
    "generator": (0.7, "np_random", ["own", "legacy", "python", "numpy.random", "random", "space"]),
    "baggage": (0.4, None, ["finaliser", "lock", "window", "class spaces", "lambda"]),
    "change": (0.2, None, ["assigned", "in place", "time limit"]),
    "vector": (0.15, None, ["alike", "alike in gymnasium", "differ"]),
    "gamma": (0.2, 0.99, [0.5, 0.8, 0.999]),
    "seen": (
        0.7,
        "number",
        [
            "offset",
            "digits",
            "bits",
            "one-hot",
            "whole",
            "share",
            "buffer",
            "tuple",
            "dict",
            "text",
        ],
    ),
    "acts": (0.3, "number", ["offset", "digits", "bits"]),
    "pays": (0.3, "float", ["float32", "array"]),
    "scale": (0.2, 1.0, [2.0**-10, 2.0**10]),
    "wrapper": (0.3, None, ["monitor", "statistics", "doubled"]),
    "twins": (0.06, False, [True]),
    "used": (0.6, False, [True]),
    "on_class": (0.02, False, [True]),  # rare, since each takes seconds
}


class Grade(Enum):
    OPTIMAL = "optimal and silent"
    MISSED_GAIN = "optimal at its discount, and silent on a clear gain"
    TOLD = "told with the true cause"
    CAUTIOUS = "optimal but warned of, with a harmful quirk"
    FALSE_ALARM = "optimal but warned of, with no harmful quirk"
    SILENT = "poor and silent"
    WRONG_CAUSE = "told with a wrong cause"
    RAW_ERROR = "raw error"
    HARM = "harm to what the user owns"


PASSING = (Grade.OPTIMAL, Grade.MISSED_GAIN, Grade.TOLD, Grade.CAUTIOUS)


def draw_quirks(seed, **fixed):
    draw = random.Random(seed)
    drawn = {
        name: draw.choice(others) if draw.random() < chance else plain
        for name, (chance, plain, others) in QUIRKS.items()
    }
    quirks = SimpleNamespace(**drawn | fixed)
    if quirks.on_class:
        quirks.home = "class"
    if quirks.table:  # a table is indexed by the observation and the action
        quirks.seen, quirks.acts, quirks.twins = "number", "number", False
        quirks.mask = "method" if quirks.mask == "observation" else quirks.mask
    if quirks.mask and quirks.acts in ("digits", "bits"):
        quirks.acts = "offset"  # four booleans would be read as two for each part
    if quirks.vector and (quirks.seen == "text" or quirks.mask == "observation"):
        quirks.seen = "number"  # DummyVecEnv holds neither text nor nested spaces
    if quirks.change == "time limit" and (quirks.clock == "wrapper" or quirks.vector):
        quirks.change = "assigned"
    return quirks


@dataclass
class World:
    moves: np.ndarray  # states x actions x (as meant, after a slip)
    rewards: np.ndarray
    legal: np.ndarray
    final: np.ndarray  # states that end an episode
    shown: np.ndarray  # the label by which each state is seen
    starts: list
    slip: float
    limit: int

    def ahead(self, values):
        return np.where(self.final, 0, values)[self.moves] @ [1 - self.slip, self.slip]

    def scores(self, values, gamma=1.0):
        return np.where(self.legal, self.rewards + gamma * self.ahead(values), -np.inf)

    def total(self, policy=None):
        """The expected return of an episode, under `policy` or else the best plan of all."""
        values = np.zeros(len(self.final))
        for _ in range(self.limit):
            scores = self.scores(values)
            values = scores.max(axis=1) if policy is None else scores[range(len(values)), policy]
        return values[self.starts].mean()

    def values(self, policy, gamma):
        states = np.arange(len(policy))
        flow = np.zeros((len(policy), len(policy)))
        np.add.at(flow, (states[:, None], self.moves[states, policy]), [1 - self.slip, self.slip])
        system = np.eye(len(policy)) - gamma * flow * ~self.final
        return np.linalg.solve(system, self.rewards[states, policy])

    def solve(self, gamma):
        policy = self.legal.argmax(axis=1)
        while True:
            scores = self.scores(self.values(policy, gamma), gamma)
            gain = scores.max(axis=1) - scores[range(len(policy)), policy]
            if not (better := gain > 1e-10 * np.abs(scores[self.legal]).max()).any():
                return policy
            policy = np.where(better, scores.argmax(axis=1), policy)

    def without_memory(self):
        """A world for each action that states which look alike might share."""
        twins = np.bincount(self.shown)[self.shown] > 1
        for action in np.flatnonzero(self.legal[twins.argmax()]) if twins.any() else [0]:
            only = np.arange(self.legal.shape[1]) == action
            yield replace(self, legal=np.where(twins[:, None], only, self.legal))

    def optimum(self, gamma):
        policies = [world.solve(gamma) for world in self.without_memory()]
        return max(policies, key=lambda each: self.values(each, gamma)[self.starts].mean())


def build_world(seed, quirks):
    rng = np.random.default_rng(seed)
    n = int(rng.integers(4, 9 if quirks.noise else 37))
    k = 4 if quirks.acts in ("digits", "bits") else int(rng.integers(2, 5))
    states, final = np.arange(n), np.zeros(n, bool)
    moves = rng.integers(n, size=(n, k, 2))
    rewards = rng.integers(-32, 33, (n, k)) / 16 + rng.choice([-2, 0, 2])
    if quirks.layout == "graph":
        final[3:] = rng.random(n - 3) < 0.15
    else:
        back = np.maximum(states - 1, 0) if quirks.layout == "corridor" else 0 * states
        onward = rng.integers(k, size=n) if quirks.layout == "lock" else 0 * states
        moves[:] = back[:, None, None]
        moves[states, onward, 0], moves[..., 1] = np.minimum(states + 1, n - 1), states[:, None]
        rewards /= 8
        rewards[n - 2, onward[n - 2]], final[-1] = rng.choice([4, 16, 64]), True
    legal = rng.random((n, k)) > (0.3 if quirks.mask else -1)
    legal[states, rng.integers(k, size=n)] = True
    rewards[~legal] = 9  # bait
    final &= quirks.ends is not None
    shown = states.copy()
    if quirks.twins:
        shown[2], legal[2], rewards[2] = 1, legal[1], np.where(legal[1], rewards[2], 9)
    slip = rng.choice([0.125, 0.25]) if quirks.noise == "slip" else 0.0
    limit, starts = int(rng.choice([10, 25, 50, 100])), list(range(quirks.starts))
    return World(moves, rewards * quirks.scale, legal, final, shown, starts, slip, limit)


def with_other_rewards(world):
    """One reward differs: the first step of the best policy has become a blunder."""
    rewards = world.rewards.copy()
    rewards[0, world.solve(0.99)[0]] -= 8 * np.abs(rewards).max()
    return replace(world, rewards=rewards)


def with_rock(world):
    """A move into state 3 fails. The environment learns that from its geometry alone."""
    here = np.arange(len(world.final))[:, None, None]
    return replace(world, moves=np.where(world.moves == 3, here, world.moves))


def views(n):
    """For each way to show a label: the space, and the observation."""
    digits, box = spaces.MultiDiscrete([6, 6]), spaces.Box(0, 5, (2,), np.int64)
    six = spaces.Discrete(6)
    return {
        "number": (spaces.Discrete(n), int),
        "offset": (spaces.Discrete(n, start=-2), lambda s: s - 2),
        "digits": (digits, lambda s: np.array(divmod(s, 6))),
        "bits": (spaces.MultiBinary(6), lambda s: (s >> np.arange(6) & 1).astype(np.int8)),
        "one-hot": (spaces.Box(0, 1, (n,)), lambda s: np.eye(n, dtype=np.float32)[s]),
        "whole": (spaces.Box(0, n - 1, (1,)), lambda s: np.float32([s])),
        "share": (spaces.Box(0, 1, (1,)), lambda s: np.float32([s / (n - 1)])),
        "buffer": (box, lambda s: np.array(divmod(s, 6))),
        "tuple": (spaces.Tuple([six, six]), lambda s: divmod(s, 6)),
        "dict": (spaces.Dict(row=six, col=six), lambda s: {"row": s // 6, "col": s % 6}),
        "text": (spaces.Text(2, charset="0123456789"), str),
    }


def controls(k):
    """For each way to act: the space, and an action's number."""
    return {
        "number": (spaces.Discrete(k), int),
        "offset": (spaces.Discrete(k, start=-1), lambda a: int(a) + 1),
        "digits": (spaces.MultiDiscrete([2, 2]), lambda a: int(2 * a[0] + a[1])),
        "bits": (spaces.MultiBinary(2), lambda a: int(a[0] + 2 * a[1])),
    }


class Witness:
    """What copies did. It is a class so that they share it, and do not take it for a setting."""

    saw = Counter()  # noqa: RUF012


class Slotted:
    __slots__ = ("cell",)


FLOOR, ROCK = Slotted(), Slotted()  # told apart by identity


def build_rock(form):
    if form == "pixels":
        mask = pygame.Mask((36, 1))
        mask.set_at((3, 0))
        return mask
    tiles = [ROCK if cell == 3 else FLOOR for cell in range(36)]
    return {"path": Path.circle((3, 0), 0.4), "tile": tiles}.get(form)


def blocks(rock, cell):
    if isinstance(rock, list):
        return rock[cell] is ROCK
    return rock.contains_point((cell, 0)) if isinstance(rock, Path) else rock.get_at((cell, 0))


class Quirky(gym.Env):
    def __init__(self, world, quirks):
        self.quirks, self.limit, self.slip = vars(quirks), world.limit, world.slip
        self.moves, self.rewards, self.legal = world.moves, world.rewards.copy(), world.legal
        self.final, self.shown, self.starts = world.final, world.shown, world.starts
        n, k = world.rewards.shape
        seen, self.show = views(n)[quirks.seen]
        acts, self.number = controls(k)[quirks.acts]
        if quirks.mask == "observation":
            seen = spaces.Dict(observation=seen, action_mask=spaces.MultiBinary(k))
        holder = type(self) if quirks.baggage == "class spaces" else self
        holder.observation_space, holder.action_space = seen, acts
        self.rock = build_rock(quirks.rock)
        self.lock = threading.Lock() if quirks.baggage == "lock" else None
        self.render_mode = "human" if quirks.baggage == "window" else None
        self.pay = (lambda s, a: self.rewards[s, a]) if quirks.baggage == "lambda" else None
        makers = {"own": np.random.default_rng, "legacy": np.random.RandomState}
        self.rng = makers.get(quirks.generator, random.Random)(7)
        self.buffer, self.steps = np.zeros(2, np.int64), 0
        self.furnish(quirks.home)

    def furnish(self, home):
        if home == "closure":
            kept = [0]
            self.store = lambda: kept
        elif home == "nested":
            self.store = SimpleNamespace(parts={"body": [0]})
        elif home == "slots":
            self.store = Slotted()
        elif home == "deque":
            self.store = deque([0], maxlen=1)
        elif home in ("array", "view", "large"):
            self.store = np.zeros(300 if home == "large" else 3, int)
            self.window = self.store[:1] if home == "view" else None
        self.cell = 0

    def place(self, writing):
        home = self.quirks["home"]
        if home == "s":
            return vars(self), "s"
        if home == "nested":
            return self.store.parts["body"], 0
        if home == "closure":
            return self.store(), 0
        return (self.window if home == "view" and writing else self.store), 0

    @property
    def cell(self):
        if self.quirks["home"] == "slots":
            return self.store.cell
        holder, key = self.place(writing=False)
        return int(holder[key])

    @cell.setter
    def cell(self, value):
        if self.quirks["home"] == "slots":
            self.store.cell = value
        else:
            holder, key = self.place(writing=True)
            holder[key] = value

    def chance(self):
        name = self.quirks["generator"]
        if name == "space":
            return self.action_space.np_random.random()
        shared = {"np_random": self.np_random, "numpy.random": np.random, "random": random}
        return shared.get(name, self.rng).random()

    def observe(self, cell):
        seen = self.show(int(self.shown[cell]))
        if self.quirks["mask"] == "observation":
            return {"observation": seen, "action_mask": self.legal[cell].astype(np.int8)}
        return seen

    def report(self):
        seen, mask = self.observe(self.cell), self.quirks["mask"]
        if self.quirks["seen"] == "buffer" and mask != "observation":
            self.buffer[:] = seen
            seen = self.buffer
        if self.render_mode == "human":
            Witness.saw["a window drawn"] += 1
        return seen, {
            "action_mask": self.legal[self.cell].astype(np.int8)
        } if mask == "info" else {}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        several = len(self.starts) > 1
        self.cell, self.steps = int(self.chance() * len(self.starts)) if several else 0, 0
        return self.report()

    def step(self, action):
        quirks, here, action = self.quirks, self.cell, self.number(action)
        if not self.legal[here, action]:
            Witness.saw["a masked action stepped"] += 1
        there = int(self.moves[here, action, int(self.slip and self.chance() < self.slip)])
        if self.rock is None or not blocks(self.rock, there):
            self.cell = there
        reward = self.pay(here, action) if self.pay else self.rewards[here, action]
        if quirks["noise"] == "reward":
            reward += (self.chance() - 0.5) * quirks["scale"]
        self.steps += 1
        ended, late = bool(self.final[self.cell]), self.steps >= self.limit
        cut = quirks["ends"] == "truncated" or (quirks["ends"] == "either" and self.cell % 2 == 1)
        terminated = (ended and not cut) or (
            late and quirks["clock"] in ("terminated", "both flags")
        )
        truncated = (ended and cut) or (late and quirks["clock"] not in ("terminated", "wrapper"))
        kind = {"float": float, "float32": np.float32, "array": np.array}[quirks["pays"]]
        seen, info = self.report()
        return seen, kind(reward), terminated, truncated, info


def finalise(env):
    Witness.saw["a finaliser run"] += id(env) not in env.originals


def table_of(world):
    def entries(s, a):
        chances = zip([1 - world.slip, world.slip], world.moves[s, a].tolist(), strict=True)
        return [
            (p, to, float(world.rewards[s, a]), bool(world.final[to])) for p, to in chances if p
        ]

    n, k = world.rewards.shape
    return {s: {a: entries(s, a) for a in range(k)} for s in range(n)}


def build_class(quirks):
    members = {"originals": set()}
    if quirks.home == "class":
        members["store"] = [0]
    if quirks.mask == "method":
        members["action_masks"] = lambda env: env.legal[env.cell]
    if quirks.baggage == "finaliser":
        members["__del__"] = finalise
    if quirks.baggage == "lock":
        members["__getstate__"] = lambda env: vars(env) | {"lock": None}
    return type("Case", (Quirky,), members)


def build_env(kind, world, quirks):
    env = kind(world, quirks)
    kind.originals.add(id(env))
    write_table(env, world, quirks)
    if quirks.clock in ("wrapper", "inside a longer"):
        env = wrappers.TimeLimit(env, world.limit * (1 if quirks.clock == "wrapper" else 2))
    if quirks.wrapper == "doubled":  # which changes no policy and no share
        return wrappers.TransformReward(env, lambda reward: 2 * reward)
    around = {"monitor": Monitor, "statistics": wrappers.RecordEpisodeStatistics}
    return around[quirks.wrapper](env) if quirks.wrapper else env


def write_table(env, world, quirks):
    if quirks.table:
        listed = with_rock(world) if quirks.rock else world
        env.P = table_of(with_other_rewards(listed) if quirks.table == "wrong" else listed)


def change(env, world, quirks):
    if quirks.change == "time limit":
        env.limit = world.limit // 2
        return replace(world, limit=env.limit)
    world = with_other_rewards(world)
    if quirks.change == "assigned":
        env.rewards = world.rewards.copy()
    else:
        env.rewards[:] = world.rewards
    write_table(env, world, quirks)
    return world


def belongings(env):
    def position(rng):
        if isinstance(rng, np.random.Generator):
            return rng.bit_generator.state
        return rng.getstate() if isinstance(rng, random.Random) else rng.get_state()[1:3]

    generators = {
        "np_random": env.np_random,
        "own generator": env.rng,
        "action space's generator": env.action_space.np_random,
        "observation space's generator": env.observation_space.np_random,
        "NumPy's generator": np.random.mtrand._rand,
        "Python's generator": random.seed.__self__,
    }
    return {
        "state": (env.cell, env.steps, env.buffer.tolist()),
        "attributes": (sorted(vars(env)), env.render_mode, env.rewards.tolist()),
        **{name: repr(position(rng)) for name, rng in generators.items()},
    }


def read_policy(agent, env, world):
    """Asks only about states that the policy can be in before time runs out."""
    policy, asked, now = world.legal.argmax(axis=1), set(), set(world.starts)
    for _ in range(world.limit):
        for state in now:
            policy[state] = env.number(agent.predict(env.observe(state), deterministic=True)[0])
        asked |= now
        after = {to for s in now for to in world.moves[s, policy[s], : 1 + bool(world.slip)]}
        now = {int(state) for state in after if not world.final[state]} - asked
    return policy


class Standing:
    """A policy against the optima of one world."""

    def __init__(self, world, policy, gamma, noisy):
        self.world, self.policy, self.gamma = world, policy, gamma
        self.is_legal = world.legal[range(len(policy)), policy].all()
        self.earned = world.total(policy) if self.is_legal else -np.inf
        self.best = max(each.total() for each in world.without_memory())
        self.patient = world.total(world.optimum(0.999))
        self.sizes = replace(world, rewards=np.abs(world.rewards))
        self.slack = 0.01 if noisy else 1e-6

    def trails(self, other, share):
        slack = self.slack * self.sizes.total(self.policy)
        return other - self.earned > share * max(abs(other), abs(self.earned)) + slack

    def is_optimal(self):
        if not self.is_legal:
            return False
        ours, best, size = (
            world.values(policy, self.gamma)[world.starts].mean()
            for world, policy in [
                (self.world, self.policy),
                (self.world, self.world.optimum(self.gamma)),
                (self.sizes, self.policy),
            ]
        )
        near = not self.trails(self.best, 0.05 if self.trails(self.patient, 0.05) else 0.3)
        return near or best - ours <= self.slack * size

    def misses_a_gain(self):
        return self.trails(self.patient, 0.1) or self.trails(self.best, 0.6)

    def gains_by(self, message, relearn):
        """Advice on the discount is followed, since states out of time's reach sway our optimum."""
        if "horizon=" in message:
            is_right = f"horizon={self.world.limit}." in message
            return is_right and self.trails(self.world.total(), 0.15)
        offer = re.search(r"try gamma=(0\.\d+)", message)
        return bool(offer) and self.trails(self.world.total(relearn(float(offer[1]))), 0.025)


def true_causes(quirks):
    """The words by which a message may name each harmful quirk of a case."""
    causes = {
        "hidden state": quirks.twins or quirks.home == "class",
        "samples": quirks.noise,
        "table P": quirks.table == "wrong",
        "vector environment differ": quirks.vector == "differ",
    }
    return [words for words, present in causes.items() if present]


class Result(NamedTuple):
    grade: Grade
    account: str


def grade(standings, messages, causes, relearn):
    first = standings[0]
    account = f"earned {first.earned:.5g}, patient {first.patient:.5g}, best {first.best:.5g}"
    account = "; ".join([account, *messages])
    optimal = all(each.is_optimal() for each in standings)
    if not messages:
        fair = Grade.MISSED_GAIN if optimal and first.misses_a_gain() else Grade.OPTIMAL
        return Result(fair if optimal else Grade.SILENT, account)
    gains = [first.gains_by(each, relearn) for each in messages]
    named = [any(words in each for words in causes) for each in messages]
    if all(gains) and optimal:
        return Result(Grade.TOLD, account)
    if optimal:
        return Result(Grade.CAUTIOUS if causes else Grade.FALSE_ALARM, account)
    return Result(Grade.TOLD if any(gains + named) else Grade.WRONG_CAUSE, account)


def learn_and_grade(world, quirks, seed):
    kind, causes = build_class(quirks), true_causes(quirks)
    worlds = [world] * (2 if quirks.vector else 1)
    if quirks.vector == "differ":
        worlds[1] = with_other_rewards(world)
    envs = [build_env(kind, each, quirks) for each in worlds]
    vector = SyncVectorEnv if quirks.vector == "alike in gymnasium" else DummyVecEnv
    given = vector([lambda env=env: env for env in envs]) if quirks.vector else envs[0]
    bare = [env.unwrapped for env in envs]
    for env in envs:
        env.action_space.seed(seed)
        env.observation_space.seed(seed)
        env.unwrapped.np_random = np.random.default_rng(seed)
        if quirks.used:
            env.reset(seed=seed)
            env.unwrapped.cell, env.unwrapped.steps = 1, 1
    Witness.saw.clear()
    before = [belongings(env) for env in bare]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            agent = VI(given, gamma=quirks.gamma).learn()
            if quirks.change and before == [belongings(env) for env in bare]:
                worlds = [change(*pair, quirks) for pair in zip(bare, worlds, strict=True)]
                before = [belongings(env) for env in bare]
                caught[:] = [each for each in caught if "In real episodes" not in str(each.message)]
                agent.learn()
        except ModelError as error:
            is_true = any(words in str(error) for words in causes)
            return Result(Grade.TOLD if is_true else Grade.WRONG_CAUSE, f"refused: {error}")
        worlds = [with_rock(each) if quirks.rock else each for each in worlds]
        messages = [str(each.message) for each in caught]
        after = [belongings(env) for env in bare]
        policy = read_policy(agent, bare[0], worlds[0])
    if quirks.baggage == "finaliser":
        gc.collect(1)
    pairs = zip(before, after, strict=True)
    harms = {name for then, now in pairs for name in then if then[name] != now[name]}
    if quirks.home == "class":  # no copy can have a class of its own
        harms.discard("state")
    standings = [Standing(each, policy, quirks.gamma, quirks.noise) for each in worlds]
    harms |= set(+Witness.saw)

    def relearn(gamma):
        with warnings.catch_warnings(action="ignore"):
            return read_policy(VI(given, gamma=gamma).learn(), bare[0], worlds[0])

    result = grade(standings, messages, causes, relearn)
    if harms and result.grade is not Grade.SILENT:
        return Result(Grade.HARM, f"{sorted(harms)}; {result.account}")
    return result


def run(seed, **fixed):
    """`fixed` overrides quirks, which helps to find those that a failure needs."""
    quirks = draw_quirks(seed, **fixed)
    return run_case(build_world(seed, quirks), quirks, seed)


def run_case(world, quirks, seed=0):
    kept = random.getstate(), np.random.get_state()  # noqa: NPY002
    random.seed(seed)
    np.random.seed(seed)  # noqa: NPY002
    try:
        result = learn_and_grade(world, quirks, seed)
    except Exception as error:
        result = Result(Grade.RAW_ERROR, repr(error))
    finally:
        random.setstate(kept[0])
        np.random.set_state(kept[1])  # noqa: NPY002
    odd = {name: value for name, value in vars(quirks).items() if value != QUIRKS[name][1]}
    return result._replace(account=f"{odd}: {result.account}")


def main(first, count):
    seeds, began = defaultdict(list), time.process_time()
    for seed in range(first, first + count):
        result = run(seed)
        seeds[result.grade].append(seed)
        if result.grade not in (Grade.OPTIMAL, Grade.TOLD):
            print(f"{seed}: {result.grade.value}: {result.account}", flush=True)
    for each in Grade:
        listed = "" if each in PASSING else seeds[each] or ""
        print(f"{len(seeds[each]):5} {each.value} {listed}")
    print(f"{(time.process_time() - began) / count:.2f} s of CPU a case")
    return any(seeds[each] for each in Grade if each not in PASSING)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
