"""The verdict on a learned policy, from what the user will see: the rewards of whole episodes."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import gymnasium as gym
import numpy as np

from qepi_envs.diagnostics.assumed import Assumed
from qepi_envs.diagnostics.causes import likely_cause
from qepi_envs.diagnostics.episodes import Court, Policy, Shortfall, promises, totals
from qepi_envs.diagnostics.findings import Cause, Finding, OfPlay, Rival
from qepi_envs.diagnostics.rivals import (
    Challenger,
    Rebuild,
    Replanner,
    Solve,
    best_constant,
    between_levels,
    race,
)
from qepi_envs.mdp.store import Store
from qepi_envs.simulation.clocks import find_clock

_EPISODES, _SURE_OF_A_FAULT, _MOST_EPISODES = 5, 20, 2000


@dataclass(frozen=True)
class Learned:
    policy: Policy
    values: np.ndarray
    floor: float  # no value can be lower
    gamma: float
    horizon: int | None
    sigma: float  # the widest blur, in cells
    solve: Solve
    rebuild: Rebuild


class Judge:
    """`env` is a private copy. Every budget is in steps, so a busy machine changes no verdict."""

    def __init__(self, env: gym.Env, store: Store, assumed: Assumed, learned: Learned) -> None:
        self._env, self._store, self._assumed, self._learned = env, store, assumed, learned
        self._court = Court(env, store.interface, assumed.clock, learned.horizon)
        self._allow(least=600, share=1 / 30)
        self.episodes = self._court.play(learned.policy, _EPISODES)

    def verdict(self) -> Iterator[Finding]:
        """What is wrong, the most telling first. Asking for more than one costs more."""
        if any(episode.masked for episode in self.episodes):
            cause = Cause.NO_MASKS() if self._store.interface.grid else self._cause()
            yield OfPlay.MASKED(cause=cause)
        at_floor = self._starts_at_floor()
        if self._assumed.proven and not at_floor and self._learned.sigma <= 1:
            return
        short = self._shortfall()
        defeat = next(self._defeats(short.promised, at_floor), None)
        # A rival that makes good the promise shows that the model was not to blame.
        is_mended = defeat and defeat.facts["better"] > (short.promised + short.earned) / 2
        if short.is_clear and not (is_mended or self._assumed.proven):
            facts = {"promised": short.promised, "earned": short.earned, "cause": self._cause()}
            yield OfPlay.SHORT(episodes=len(self.episodes), **facts)
        if defeat:
            yield defeat
        if at_floor and self._learned.floor < 0 and self._misses_a_goal():
            yield OfPlay.LEAST(earned=totals(self.episodes).mean(), cause=self._cause())

    def _shortfall(self) -> Shortfall:
        """More episodes are played only while those so far look poor."""
        self._allow(least=10_000, share=1 / 15)
        most = _MOST_EPISODES if self._assumed.noisy else _SURE_OF_A_FAULT
        while (short := self._measure()).excess > 0 and self._court.left > 0:
            if len(self.episodes) >= (_SURE_OF_A_FAULT if short.is_clear else most):
                break
            self.episodes = self._court.play(self._learned.policy, 4 * len(self.episodes))
        if short.is_clear and self._meets_a_clock():
            short = self._measure()
        return short

    def _measure(self) -> Shortfall:
        promised = promises(self._store, self._learned.policy, self.episodes, self._court.length)
        prize = self._assumed.prize if self._assumed.noisy else None
        return Shortfall.of(promised, self.episodes, np.ptp(self._learned.values), prize)

    def _meets_a_clock(self) -> bool:
        """The environment may keep a time limit that random play never lived to see."""
        lengths = [len(episode.observations) for episode in self.episodes if episode.ended]
        if not lengths or lengths.count(max(lengths)) <= len(self.episodes) / 2:
            return False
        clock = find_clock(self._env, self._store.interface.actions, self._learned.policy.act)
        if clock.own == max(lengths):
            self._court = Court(self._env, self._store.interface, clock, self._learned.horizon)
        return clock.own == max(lengths)

    def _defeats(self, promised: float, at_floor: bool) -> Iterator[Finding]:
        court, ours, learned = self._court, self._learned.policy, self._learned
        if np.isnan(promised):
            return
        again = Replanner(self._store, learned.solve, court, self.episodes, promised)
        if learned.sigma:
            yield from self._race(again.unblurred(learned.gamma, learned.sigma))
        yield from self._race(again.shorter_hold(learned.gamma, learned.rebuild))
        if self._assumed.stock:
            yield from self._race(again.longer_discount(learned.gamma)) if at_floor else ()
            return
        self._allow(least=1000, share=1 / 25)
        constant = best_constant(court, ours, self.episodes)
        lead = self.episodes[0].total - court.play(constant, 1)[0].total  # a scale for trifles
        if not learned.horizon:
            yield from self._race(again.longer_discount(learned.gamma), lead / 200)
            yield from self._race(again.shorter_discount(learned.gamma), lead / 200)
            yield from self._race(again.with_horizon(), lead / 200)
            onward = learned.gamma * learned.values
            yield from self._race(between_levels(court, ours, onward), lead / 20)
        finding = Rival.CONSTANT(action=constant.action, cause=self._cause())
        for defeat in self._race([Challenger(constant, finding, clearly=0.03)]):
            if not again.foresees(constant):  # else the model is right, and the rivals above tell
                yield defeat

    def _race(self, rivals: Iterable[Challenger], trifle: float = 0) -> Iterator[Finding]:
        def beats(rival: Challenger, other: Policy) -> tuple[np.ndarray, np.ndarray] | None:
            self._allow(least=8000, share=1 / 20)
            return race(self._court, other, rival, self._assumed.noisy, trifle)

        for rival in rivals:
            won = beats(rival, self._learned.policy)
            if won and (rival.control is None or beats(rival, rival.control)):
                who, advice = str(rival.finding).split("|", 1)
                figures = {"earned": won[0].mean(), "better": won[1].mean()}
                yield OfPlay.BEATEN(rival=who, advice=advice, episodes=len(won[0]), **figures)

    def _starts_at_floor(self) -> bool:
        """Whether all that is better, if anything is, lies too far off for float64 to show."""
        values, floor = self._learned.values, self._learned.floor
        blend = self._store.interface.blend
        start = max(blend(values[:, None], each.observations[0])[0] for each in self.episodes)
        return (
            not self._learned.horizon and start - floor <= 1e-13 * abs(floor) < values.max() - floor
        )

    def _misses_a_goal(self) -> bool:
        """Only a grid or hidden state can keep one from the plan; rivals try the discount."""
        may_hide = self._store.interface.grid or self._assumed.hidden_state
        has_goal = bool(may_hide and self._store.can_end)
        return has_goal and not any(episode.ended for episode in self.episodes)

    def _cause(self) -> Finding:
        holds = self._learned.horizon is None
        return likely_cause(self._env, self._store.interface, self._assumed, self.episodes, holds)

    def _allow(self, least: int, share: float) -> None:
        self._court.left = max(least, share * self._assumed.steps)
