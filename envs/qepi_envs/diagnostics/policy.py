"""Validates a learned policy by what its user will see: the returns of real episodes."""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from qepi_envs.diagnostics.baselines import (
    Baseline,
    Replanner,
    Solution,
    best_constant,
    finer_actions,
    paired_test,
)
from qepi_envs.diagnostics.findings import Better, Cause, Finding, PolicyFault
from qepi_envs.diagnostics.resolution import finer_grid
from qepi_envs.extraction.model import Model
from qepi_envs.mdp.discretizer import IndexDiscretizer, interpolate
from qepi_envs.simulation.evaluator import (
    Evaluator,
    Paired,
    Shortfall,
    TabularPolicy,
    returns_of,
)
from qepi_envs.simulation.runner import Episode
from qepi_envs.simulation.simulator import Simulator
from qepi_envs.simulation.time_limit import limits_under_policy
from qepi_envs.simulation.wrappers import wrapper_names

_FIRST_EPISODES = 5
_GRID_EPISODES = 64  # of a default grid, which may fail from only a few of the starts
_ENOUGH_EPISODES = 20  # to be sure of a shortfall that is clear
_MOST_EPISODES = 2000


class Validation(NamedTuple):
    episodes: list[Episode]
    finding: Finding | None  # the most telling fault, if there is one


def validate_policy(env: gym.Env, model: Model, solution: Solution) -> Validation:
    """Every budget is in steps, so a busy machine changes no result."""
    with Simulator.open(env, model.store.discretizer.actions, limits=model.limits) as simulator:
        validator = _Validator(simulator, model, solution)
        finding = next(validator.findings(), None)
    return Validation(validator.episodes, finding)


class _Validator:
    def __init__(self, simulator: Simulator, model: Model, solution: Solution) -> None:
        self._simulator = simulator
        self._model = model
        self._solution = solution
        self._discretizer = model.store.discretizer
        self._evaluator = Evaluator(simulator, self._discretizer, solution.horizon)
        self._allow(least=600, share=1 / 30)
        count = _GRID_EPISODES if model.has_default_grid else _FIRST_EPISODES
        self.episodes = self._evaluator.episodes(solution.policy, count)

    def findings(self) -> Iterator[Finding]:
        """What is wrong, the most telling first. A new check of the policy goes here."""
        if self._solution.policy in self._evaluator.chose_illegal:
            cause = Cause.NO_MASKS() if self._discretizer.grid else self._cause()
            yield PolicyFault.ILLEGAL_ACTION(cause=cause)
        for step in itertools.chain.from_iterable(self.episodes):
            if not math.isfinite(step.reward):
                yield PolicyFault.NOT_FINITE(**step._asdict())
        at_floor = self._starts_at_floor()
        if self._model.skips_validation and not at_floor and self._solution.sigma <= 1:
            return
        shortfall = self._shortfall()
        beaten = next(self._baselines_that_win(shortfall.predicted, at_floor), None)
        # A baseline that comes near the prediction shows that the model was not to blame, unless
        # it does so by looking ahead in the environment.
        halfway = (shortfall.predicted + shortfall.earned) / 2
        model_is_cleared = self._model.skips_validation or (
            beaten
            and beaten.facts["better"] > halfway
            and beaten.facts["baseline"].kind is not Better.LOOKAHEAD
        )
        if shortfall.is_clear and not model_is_cleared:
            yield PolicyFault.SHORTFALL(
                earned=shortfall.earned,
                predicted=shortfall.predicted,
                episodes=len(self.episodes),
                cause=self._cause(),
            )
        if beaten:
            yield beaten
        if at_floor and self._solution.floor < 0 and self._misses_a_goal():
            earned = returns_of(self.episodes).mean()
            yield PolicyFault.LEAST_RETURN(earned=earned, cause=self._cause())
        if self._model.has_default_grid:  # last, since it builds another model
            self._allow(least=8000, share=1 / 20)
            at_stake = np.mean([each.at_stake for each in self.episodes])
            finer = finer_grid(self._evaluator, self._solution, self.episodes)
            yield from self._test(finer, negligible=at_stake / 20)

    def _shortfall(self) -> Shortfall:
        self._allow(least=10_000, share=1 / 15)
        shortfall = self._measure()
        while len(self.episodes) < self._episodes_for(shortfall) and self._evaluator.budget > 0:
            self.episodes = self._evaluator.episodes(self._solution.policy, 4 * len(self.episodes))
            shortfall = self._measure()
        if shortfall.is_clear and self._detect_time_limit():
            shortfall = self._measure()
        return shortfall

    def _episodes_for(self, shortfall: Shortfall) -> int:
        """More are run only while those so far look poor, or might from other starts."""
        if shortfall.is_clear:
            return _ENOUGH_EPISODES
        hangs_on_starts = 2 * shortfall.between_starts > max(shortfall.margin, -shortfall.excess)
        if hangs_on_starts and self._model.has_default_grid:  # 1 in 64 may stand for 1 in 20
            return _MOST_EPISODES
        if shortfall.excess <= 0:
            return 0
        return _MOST_EPISODES if self._model.noisy else _ENOUGH_EPISODES

    def _measure(self) -> Shortfall:
        model = self._model
        value_range = np.ptp(self._solution.values)
        return self._evaluator.shortfall(
            model.store, self._solution.policy, self.episodes, value_range, model.noisy_reward_range
        )

    def _detect_time_limit(self) -> bool:
        """Adopt a time limit that random episodes never lived to see. Returns whether it did."""
        lengths = [len(episode) for episode in self.episodes if episode[-1].terminal]
        if not lengths or lengths.count(max(lengths)) <= len(self.episodes) / 2:
            return False
        limits = limits_under_policy(self._simulator, self._solution.policy.act)
        if limits.own != max(lengths):
            return False
        self._simulator.limits = limits
        self._evaluator = Evaluator(self._simulator, self._discretizer, self._solution.horizon)
        return True

    def _baselines_that_win(self, predicted: float, at_floor: bool) -> Iterator[Finding]:
        """A new baseline goes here."""
        if np.isnan(predicted):
            return
        evaluator = self._evaluator
        solution = self._solution
        replanner = Replanner(self._model.store, solution, evaluator, self.episodes, predicted)
        yield from self._test(replanner.without_blur())
        yield from self._test(replanner.shorter_repeat())
        if self._model.stock:
            if at_floor:
                yield from self._test(replanner.longer_discount())
            return
        self._allow(least=1000, share=1 / 25)
        constant = best_constant(evaluator, solution.policy, self.episodes)
        # The lead over a constant action gives a scale, even to returns that are near 0.
        lead = self.episodes[0].total - evaluator.returns(constant, 1)[0]
        if not solution.horizon:
            yield from self._test(replanner.longer_discount(), negligible=lead / 200)
            yield from self._test(replanner.shorter_discount(), negligible=lead / 200)
            yield from self._test(replanner.finite_horizon(), negligible=lead / 200)
            # A cost that is nearly gone can always be halved again by finer actions.
            is_near_zero = abs(returns_of(self.episodes).mean()) < lead / 20
            negligible = lead / (20 if is_near_zero else 200)
            yield from self._test(finer_actions(evaluator, solution), negligible)
        name = Better.CONSTANT_ACTION(action=constant.action)
        for finding in self._test([Baseline(constant, name, self._cause(), least_gain=0.03)]):
            # If the model predicts this gain too, the cause is the discount, which was tried above.
            if not replanner.predicts_gain(constant):
                yield finding

    def _test(self, baselines: Iterable[Baseline], negligible: float = 0) -> Iterator[Finding]:
        def beats(baseline: Baseline, other: TabularPolicy) -> Paired | None:
            self._allow(least=8000, share=1 / 20)
            return paired_test(self._evaluator, other, baseline, self._model.noisy, negligible)

        for baseline in baselines:
            pairs = beats(baseline, self._solution.policy)
            if not pairs:
                continue
            is_explained = baseline.control is None or beats(baseline, baseline.control)
            if is_explained or self._model.has_default_grid:  # others may be coarse by choice
                yield PolicyFault.BEATEN(
                    earned=pairs.first.mean(),
                    better=pairs.second.mean(),
                    episodes=len(pairs.first),
                    baseline=baseline.name if is_explained else Better.LOOKAHEAD(),
                    advice=baseline.advice if is_explained else Cause.UNTESTED(),
                )

    def _starts_at_floor(self) -> bool:
        """Whether the starts' values are the lower bound, as rewards are discounted to nothing."""
        values = self._solution.values
        floor = self._solution.floor
        starts = self._discretizer.stack([each[0].observation for each in self.episodes])
        states, weights = self._discretizer.locate(starts)
        start = interpolate(values[states][..., None], weights).max()
        rounding = 1e-13 * abs(floor)
        return not self._solution.horizon and start - floor <= rounding < values.max() - floor

    def _misses_a_goal(self) -> bool:
        """Whether the model can terminate and no real episode did, where the model may be wrong."""
        may_hide = self._discretizer.grid or self._model.hidden_state
        has_goal = bool(may_hide and self._model.store.can_end)
        return has_goal and not any(episode[-1].terminal for episode in self.episodes)

    def _cause(self) -> Finding:
        model = self._model
        is_enumerated = isinstance(self._discretizer, IndexDiscretizer)
        if model.enumeration_limit:
            return Cause.TOO_MANY_STATES(limit=model.enumeration_limit)
        # With no noise, an enumerated model is exact unless observations hide something.
        if model.hidden_state or (is_enumerated and not model.noisy):
            return Cause.HIDDEN(wrappers=wrapper_names(self._simulator.env))
        if is_enumerated:
            return Cause.SAMPLED()
        return Cause.UNTESTED() if self._discretizer.grid else Cause.TABLE()

    def _allow(self, least: int, share: float) -> None:
        """Set the budget to a share of the steps that the model took."""
        self._evaluator.budget = max(least, share * self._model.steps)
