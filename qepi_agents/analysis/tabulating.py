"""What any policy does in each state of a model: a rule, a trained model, a planner or an array."""

from functools import cached_property
from typing import Any

import numpy as np

from qepi_agents.common.view import plan_of, view_of
from qepi_agents.evaluation.rollouts import PolicyCaller
from qepi_agents.planning.plan import Plan
from qepi_agents.planning.rules import PolicyTable, as_table, tabulate
from qepi_envs.finite import checked_policy, observations_of
from qepi_envs.mdp.actions import combinations, part_sizes
from qepi_envs.mdp.observations import quick_copy
from qepi_envs.types import Action, Predicts, VecEnv

_BATCH = 4096  # observations
_ASKED_AGAIN = 500  # times, to see that the answers do not vary


class Tabulator:
    """`plan` has the model, and `normaliser` is the VecNormalize that the policy needs, if any.

    Attributes:
        horizon: The steps for which the policy depends on the time, as only a planner's may.
        asks: Whether the policy is asked at each state's observation, as it has no table.
    """

    def __init__(self, policy: Any, normaliser: VecEnv | None, plan: Plan) -> None:
        self._policy = policy
        self._plan = plan
        self._own_plan = own = plan_of(policy)
        self.horizon = (own and own.horizon) or 0
        self.asks = hasattr(policy, "predict") and not (own and own.discretizer is plan.discretizer)
        if self.asks:
            self._caller = PolicyCaller(policy, normaliser)
            self._observations: Any = observations_of(plan.discretizer)
            self._masks = _masks_for(policy, plan) if self._caller.takes_masks else None

    @cached_property
    def lasting(self) -> PolicyTable:
        """The table once the time no longer matters."""
        return self.table(self.horizon)

    def table(self, t: int) -> PolicyTable:
        plan, own = self._plan, self._own_plan
        if not self.asks:
            given = plan.discretizer.greedy(own.predictor.table(t)) if own else self._policy
            return PolicyTable(checked_policy(plan.store, given), {})
        if own and own.horizon:
            return as_table(own.predictor(self._observations, t, None, self._masks)[0], {}, plan)
        if isinstance(self._observations, np.ndarray) and _takes_batches(self._policy):
            starts = range(0, plan.store.n_states, _BATCH)
            batches = [self._ask(slice(first, first + _BATCH)) for first in starts]
            return as_table(np.concatenate(batches), {}, plan)
        table = tabulate(self._ask, plan)
        self._refuse_if_it_varies(table)
        return table

    def _ask(self, states: int | slice) -> Action:
        masks = None if self._masks is None else self._masks[states].copy()
        return self._caller.act(quick_copy(self._observations[states]), masks, is_first=True)

    def _refuse_if_it_varies(self, table: PolicyTable) -> None:
        """One answer for each state would pass for the whole of a policy that has more."""
        answered = np.setdiff1d(np.arange(len(table.choices)), list(table.faults))
        drawn = np.random.default_rng(0).choice(answered, _ASKED_AGAIN if len(answered) else 0)
        answers: dict[int, np.ndarray] = {}
        for state in [*drawn.tolist(), *drawn[::-1].tolist()]:
            answer = np.array(self._ask(state))
            if (
                self._caller.state is not None
                or (answers.setdefault(state, answer) != answer).any()
            ):
                raise ValueError(
                    "This policy has a memory or draws at random, so its action is no function of "
                    "the observation. Use evaluate, or pass analyze an array with the probability "
                    "of each action in each state."
                )


def _masks_for(policy: Predicts, plan: Plan) -> np.ndarray | None:
    """A row for each state. Other libraries take an action of several parts part by part."""
    legal = plan.store.rewards > -np.inf
    if legal.all():
        return None
    sizes = part_sizes(plan.discretizer.action_space)
    if not sizes or view_of(policy):
        return legal
    parts = zip(combinations(sizes).T, sizes, strict=True)
    return legal @ np.hstack([choices[:, None] == np.arange(size) for choices, size in parts])


def _takes_batches(policy: Predicts) -> bool:
    """Ours do, and Stable-Baselines3's unless they are recurrent."""
    network = getattr(policy, "policy", policy)
    is_theirs = hasattr(network, "obs_to_tensor") and not hasattr(network, "lstm_actor")
    return is_theirs or view_of(policy) is not None
