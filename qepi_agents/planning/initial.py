"""The first policy of Algorithm 1, from the user's array or rule."""

from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from qepi_agents.planning.plan import Plan
from qepi_agents.planning.rules import raise_fault, tabulate
from qepi_envs.errors import brief
from qepi_envs.finite import checked_policy, observations_of
from qepi_envs.mdp.discretizer import UNSEEN, Discretizer, IndexDiscretizer
from qepi_envs.mdp.observations import quick_copy
from qepi_envs.mdp.store import Store
from qepi_envs.types import Rule


class InitialPolicy:
    """It waits for the first update, since until then the model may be unbuilt, or be replaced."""

    def __init__(self, given: np.ndarray | Rule, discretizer: Discretizer) -> None:
        self._given = given
        self._discretizer = discretizer  # by which an array's states are numbered

    @classmethod
    def of(cls, given: ArrayLike | Rule, plan: Plan) -> Self:
        """An array is checked now, as far as that needs no model built."""
        if hasattr(given, "predict"):
            raise TypeError(
                f"initial_policy must be an array or a rule, got a {type(given).__name__}. Pass "
                "its greedy_actions, or lambda obs: model.predict(obs, deterministic=True)[0]."
            )
        if callable(given):
            return cls(given, plan.discretizer)
        policy = cls(_action_numbers(given, plan.discretizer), plan.discretizer)
        if plan.task.model is not None and plan.model.is_built:
            policy.actions(plan)
        return policy

    def actions(self, plan: Plan) -> np.ndarray:
        """A legal action number for each state of the plan's model."""
        if callable(self._given):
            return _ask(self._given, plan).astype(np.int32)
        actions = self._given
        before, after = self._discretizer, plan.discretizer
        if isinstance(before, IndexDiscretizer) and isinstance(after, IndexDiscretizer):
            earlier = before.states_of(after.keys.tolist())
            best_paid = plan.store.rewards.argmax(axis=1)
            actions = np.where(earlier == UNSEEN, best_paid, actions[earlier])
        try:
            return checked_policy(plan.store, actions).astype(np.int32)
        except ValueError as error:
            raise ValueError(f"initial_policy does not keep to the masks. {error}") from None

    def to_save(self, plan: Plan) -> list[int]:
        """A file holds no code, so it gets a rule's actions."""
        if isinstance(self._given, np.ndarray) and plan.discretizer is self._discretizer:
            return list(self._given.tolist())
        return list(self.actions(plan).tolist())


def _action_numbers(given: ArrayLike, discretizer: Discretizer) -> np.ndarray:
    shape, count = discretizer.shape, len(discretizer.actions)
    try:
        numbers = np.array(given, float)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if numbers.shape not in (shape, (np.prod(shape),)):
        raise ValueError(
            "initial_policy must be a function of one observation, or an array like "
            f"greedy_actions, of shape {shape}; got "
            f"{f'shape {numbers.shape}' if numbers.ndim else brief(given)}."
        )
    wrong = numbers[~np.isin(numbers, np.arange(count))]
    if wrong.size:
        raise ValueError(
            f"initial_policy must hold action numbers from 0 to {count - 1}, as greedy_actions "
            f"does; got {wrong[0]:g}. To give the environment's own actions, pass a function."
        )
    return numbers.astype(np.int32).ravel()


def _ask(rule: Rule, plan: Plan) -> np.ndarray:
    """A continuous action goes to the model's nearest."""
    observations = observations_of(plan.discretizer)
    table = tabulate(lambda state: rule(quick_copy(observations[state])), plan)
    live = (state for state in sorted(table.faults) if not _is_terminal(plan.store, state))
    raise_fault(table, live, plan, "initial_policy")
    return table.choices if table.choices.ndim == 1 else table.choices.argmax(axis=1)


def _is_terminal(store: Store, state: int) -> bool:
    """Whether nothing follows it and nothing is earned, so that a rule need not cover it."""
    actions = np.flatnonzero(store.rewards[state] > -np.inf)
    successors = store.rows(np.full(len(actions), state), actions)
    return not (successors.count_nonzero() or store.rewards[state, actions].any())
