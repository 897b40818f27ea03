"""Cheap other policies. A model that matches the environment can still give a poor one."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from qepi_envs.classic_control.base import DEFAULT_GAMMA
from qepi_envs.diagnostics.assumed import Built
from qepi_envs.diagnostics.auditing import snapshots_serve
from qepi_envs.diagnostics.episodes import Court, Episode, Greedy, Policy, promises, totals
from qepi_envs.diagnostics.findings import Finding, Rival
from qepi_envs.mdp.grid_store import GridStore
from qepi_envs.mdp.interface import Interface
from qepi_envs.mdp.store import Store
from qepi_envs.simulation.constants import Constants, Unfaithful
from qepi_envs.simulation.snapshots import Camera, Rewinder
from qepi_envs.simulation.stepping import raw_step

# Action scores by step, for a model, a discount and a horizon. No agent's values come from it.
Solve = Callable[[Store, float, int | None], Sequence[np.ndarray]]
Rebuild = Callable[[Interface], Built]

_MOST_STATES = 2**15  # of a grid that is solved again; a finer one is thinned
_MOST_STAGES, _MOST_SCORES = 500, 2**21  # of a plan for the time limit
_LEAST_NOISY, _MOST_EPISODES = 20, 1000
_LEAP = 8  # cells


class Challenger(NamedTuple):
    policy: Policy
    finding: Finding
    clearly: float  # the gain that is worth a warning, as a share of the return
    foreseen: bool = False  # the model shows that gain as well
    control: Policy | None = None  # which it must beat too


@dataclass(frozen=True, eq=False)
class Constant:
    """Where a mask rules its action out, it follows `ours`."""

    action: Any
    ours: Policy

    def act(self, observation: Any, step: int) -> Any:
        return self.action

    def table(self, step: int) -> np.ndarray:
        return self.ours.table(step)


@dataclass(frozen=True, eq=False)
class Nudged:
    """Tries our action and a `nudge` to each side of it in real steps, and takes the best."""

    court: Court
    camera: Camera
    ours: Policy
    nudges: np.ndarray
    values: np.ndarray  # a column of them, discounted by a step

    def act(self, observation: Any, step: int) -> Any:
        court, space = self.court, self.court.interface.action_space
        chosen, here = self.ours.act(observation, step), self.camera.take(court.game.env)
        tried = (chosen + self.nudges).clip(space.low, space.high).astype(space.dtype)  # type: ignore[attr-defined]
        scenario, worth = int(court.left) % 4096, []
        for action in tried:
            env = here()
            court.noise.repeat(scenario)
            seen, reward, terminated, truncated, _ = raw_step(env, action)
            ended = court.game.clock.ended(step + 1, terminated, truncated)
            onward = court.interface.blend(self.values, seen, unseen=-np.inf)[0]
            worth.append(reward if ended else reward + onward)
        here()
        court.noise.repeat(4096 + scenario)  # it must not know the noise to come
        court.left -= len(tried)
        return tried[np.argmax(worth)]

    def table(self, step: int) -> np.ndarray:
        return self.ours.table(step)


def best_constant(court: Court, ours: Policy, episodes: list[Episode]) -> Constant:
    """Those that the model likes best are tried first, for as long as there are steps."""
    interface, seen = court.interface, [x for each in episodes for x in each.observations]
    scores = np.array([interface.blend(ours.table(0), x) for x in seen[:: 1 + len(seen) // 32]])
    liked = np.argsort(-scores.sum(axis=0), kind="stable")
    tried, count = [Constant(interface.actions[number], ours) for number in liked], 1
    while len(tried) > 1 and (court.left > 0 or count == 1):
        played = {each: court.play(each, count) for each in tried if court.left > 0}
        tried = sorted(played, key=lambda each: -totals(played[each]).mean()) or tried
        tried, count = tried[: max(1, len(tried) // 4)], 4 * count
    return tried[0]


def between_levels(court: Court, ours: Policy, values: np.ndarray) -> Iterator[Challenger]:
    interface, space = court.interface, court.interface.action_space
    if not (isinstance(space, spaces.Box) and np.issubdtype(space.dtype, np.floating)):
        return
    counts = np.array([len(set(axis)) for axis in interface.actions.reshape(-1, space.low.size).T])
    spanned = np.array_equal(interface.actions[[0, -1]], [space.low, space.high])
    if not spanned or counts.prod() != len(interface.actions) or interface.repeat > 1:
        return
    try:
        camera = Rewinder(court.game.env, Constants(court.game.env))
        if not snapshots_serve(camera, court.game, steps=20):
            return
    except Unfaithful:  # to copy a simulator at every step would not be cheap
        return
    level = np.diag((space.high - space.low).ravel() / (counts - 1)).reshape(-1, *space.shape)
    nudges = np.concatenate([0 * level[:1], level, -level])
    # Looking ahead also mends a coarse grid. Whole levels gain as much by that, and no more.
    control, *finer = (Nudged(court, camera, ours, nudges / n, values[:, None]) for n in (1, 2, 4))
    may_grid = interface.grid or isinstance(interface.observation_space, spaces.Box)
    kind = Rival.BETWEEN if may_grid else Rival.BETWEEN_FINITE
    for parts, policy in zip((2, 4), finer, strict=True):
        levels = (parts * (counts - 1) + 1).tolist()
        finding = kind(levels=levels if len(set(levels)) > 1 else levels[0])
        yield Challenger(policy, finding, clearly=0.1, control=control)


class Replanner(NamedTuple):
    """Solves the same model otherwise, and passes on only what the model does not rule out."""

    store: Store
    solve: Solve
    court: Court
    episodes: list[Episode]
    promised: float  # to our own policy, from the starts of those episodes

    def unblurred(self, gamma: float, sigma: float) -> Iterator[Challenger]:
        yield from self._plan(gamma, None, Rival.BLUR(sigma=int(sigma > 1)), clearly=0.12)

    def longer_discount(self, gamma: float) -> Iterator[Challenger]:
        longer = 1 - 10.0 ** -math.ceil(math.log10(2 * self.court.length))
        # Where play never stops, a short discount that was asked for is the aim itself.
        is_aim = gamma < DEFAULT_GAMMA and not (
            self.court.is_timed or any(e.ended for e in self.episodes)
        )
        if longer > gamma and not is_aim:
            finding = Rival.DISCOUNT(gamma=gamma, reach=1 / (1 - gamma), longer=longer)
            yield from self._plan(longer, None, finding, clearly=0.05)

    def shorter_discount(self, gamma: float) -> Iterator[Challenger]:
        shorter = round(1 - 2 / max(self.court.length, 4), 2)
        if self.court.is_timed and shorter <= gamma - 0.02:
            finding = Rival.SHORTER(gamma=gamma, steps=self.court.length, shorter=shorter)
            yield from self._plan(shorter, None, finding, clearly=0.1)

    def shorter_hold(self, gamma: float, rebuild: Rebuild) -> Iterator[Challenger]:
        """It needs a model of its own, so it is tried only where a hold leaps over many cells."""
        interface, repeat = self.store.interface, self.store.interface.repeat
        if repeat > 1 and (cells := _cells_crossed(self.store)) > _LEAP:
            shorter, grid = max(1, round(2 * repeat / cells)), interface.the_grid
            grid = replace(grid, shape=_affordable(grid.shape))
            store = rebuild(interface.but(grid=grid, repeat=shorter)).store
            finding = Rival.HOLD(repeat=repeat, shorter=shorter)
            yield from self._plan(gamma, None, finding, clearly=0.1, store=store)

    def foresees(self, constant: Constant) -> bool:
        """Whether it does better in the model too."""
        interface, scores = self.store.interface, constant.table(0)
        taken = (interface.actions == constant.action).reshape(len(interface.actions), -1).all(1)
        policy = Greedy(interface, [np.where(taken & (scores > -np.inf), np.inf, scores)])
        hoped = np.nanmean(promises(self.store, policy, self.episodes, self.court.length))
        return bool(hoped - self.promised > 0.02 * abs(hoped))

    def with_horizon(self) -> Iterator[Challenger]:
        """PPO does not see the time either, so only a large gain is worth a word."""
        steps, store = self.court.length, self.store
        affordable = steps <= _MOST_STAGES and steps * store.rewards.size <= _MOST_SCORES
        if affordable and self.court.is_timed and store.interface.repeat == 1:
            yield from self._plan(1, steps, Rival.HORIZON(steps=steps), clearly=0.3)

    def _plan(
        self, gamma: float, steps: Any, finding: Finding, clearly: float, store: Store | None = None
    ) -> Iterator[Challenger]:
        store = store or self.store
        if isinstance(store, GridStore) and store.n_states > _MOST_STATES:
            store = store.thinned(_affordable(store.grid.shape))
        policy = Greedy(store.interface, self.solve(store, gamma, steps))
        hoped = np.nanmean(promises(store, policy, self.episodes, self.court.length))
        gain, bar = hoped - self.promised, clearly * max(abs(hoped), abs(self.promised))
        if gain > bar / 2 or store is not self.store:
            yield Challenger(policy, finding, clearly, foreseen=gain > bar)


def _affordable(shape: tuple[int, ...]) -> tuple[int, ...]:
    if math.prod(shape) <= _MOST_STATES:
        return shape
    shrink = (_MOST_STATES / 2 / math.prod(shape)) ** (1 / len(shape))
    return tuple(max(min(n, 9), int(n * shrink) | 1) for n in shape)


def _cells_crossed(store: Store) -> float:
    """By a typical step of the model, along the axis where it is most."""
    rng, shape = np.random.default_rng(0), store.interface.the_grid.shape
    states, actions = (rng.integers(n, size=200) for n in store.rewards.shape)
    successors = store.draw(states, actions, rng)
    before, after = (np.unravel_index(x[successors >= 0], shape) for x in (states, successors))
    moves = np.abs(np.subtract(after, before)).max(axis=0)
    return float(np.median(moves)) if len(moves) else math.inf


def race(
    court: Court, ours: Policy, rival: Challenger, noisy: bool, trifle: float
) -> tuple[np.ndarray, np.ndarray] | None:
    """Our returns and the rival's, if it clearly wins. A gain under `trifle` is none."""
    count = 2
    while True:
        theirs = totals(court.play(rival.policy, count))
        own = totals(court.play(ours, len(theirs)))
        gains = (theirs := theirs[: len(own)]) - own
        bar = max(rival.clearly * max(abs(own.mean()), abs(theirs.mean())), trifle, 1e-9)
        luck = (3 + 6 / len(gains)) * gains.std() / math.sqrt(max(1, len(gains) - 1))
        last = len(gains) < count or count >= _MOST_EPISODES
        enough = len(gains) >= (_LEAST_NOISY if noisy else 4) or (
            last and not noisy and len(gains) > 1
        )
        sure = enough and gains.mean() - luck > bar / 2
        if gains.mean() > bar and (sure or (rival.foreseen and (enough or last))):
            return own, theirs
        if last or (gains.mean() <= bar and (not rival.foreseen or (enough and luck < bar / 2))):
            return None
        count *= 2
