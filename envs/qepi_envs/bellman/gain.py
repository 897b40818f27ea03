"""A proven bound on the reward per step that any policy can earn, where no episode ends.

For any vector h, no policy earns more than the largest entry of max_a (r + P h) - h (Odoni). That
is tight where h holds the optimal values at a discount near 1.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from qepi_envs.bellman import backup
from qepi_envs.bellman.solvers import markov_chain, solve
from qepi_envs.bellman.tolerance import ROUNDING
from qepi_envs.markov.chain import MarkovChain, reachable
from qepi_envs.mdp.store import Store

_FIRST_GAMMA = 0.9999
_FIRST_SWEEPS = 500
_DISCOUNTS = (1 - 1e-6, 1 - 1e-8, 1 - 1e-10)
_AIM = 1e-4  # for the width of the bracket, as a share of its ends
_AS_ZERO = 1e-7  # a share of the typical reward: no bracket around 0 need be narrower
_MOST_WORK = 10**8  # transitions, summed over the policies that are evaluated at one discount
_FEWEST_UPDATES, _MOST_UPDATES = 10, 1000


class Bracket(NamedTuple):
    """Some policy earns `low` for each transition, and none earns more than `high`."""

    low: float
    high: float
    negligible: float

    def is_within(self, share: float) -> bool:
        return self.high - self.low <= max(share * abs(self.low), self.negligible)


def best_gain(store: Store, start: np.ndarray) -> Bracket | None:
    """The best long-run reward from this distribution. None if some policy can end an episode."""
    states = _endless_states(store, start)
    if states is None:
        return None
    rewards = store.rewards[states]
    negligible = _AS_ZERO * float(np.abs(rewards.max(axis=1)).mean() or 1e-3)
    values = solve(store, _FIRST_GAMMA, most_sweeps=_FIRST_SWEEPS).values
    values -= np.median(values[states])

    def one_step(relative: np.ndarray, discount: float = 1.0) -> np.ndarray:
        table = np.empty(store.rewards.shape)
        return backup.action_values(store.arrays, discount, relative, table)[states]

    def rises() -> tuple[np.ndarray, np.ndarray]:
        """max_a (r + P h) - h, less and more what rounding may hide."""
        best, here = one_step(values).max(axis=1), values[states]
        rounding = ROUNDING * (np.abs(best) + np.abs(here))
        return best - here - rounding, best - here + rounding

    least, most = rises()
    bracket = Bracket(least.min(), most.max(), negligible)
    policy = store.rewards.argmax(axis=1)
    policy[states] = one_step(values).argmax(axis=1)

    def chain_of_policy() -> MarkovChain:
        return markov_chain(store, policy).within(states)

    # Sweeps were enough unless the model mixes slowly, or has several closed classes.
    chain = chain_of_policy()
    updates = np.clip(_MOST_WORK // (10 * chain.transitions.nnz), _FEWEST_UPDATES, _MOST_UPDATES)
    for discount in _DISCOUNTS:
        if bracket.is_within(_AIM):
            break
        gains = chain.gains()
        for _ in range(updates):  # policy iteration, with the gain taken out to keep values small
            relative = MarkovChain(chain.transitions, chain.rewards - gains.max())
            values[states] = relative.values(discount)
            q = one_step(values, discount)
            kept = q[np.arange(len(q)), policy[states]]
            is_better = q.max(axis=1) > kept + 10 * ROUNDING * np.abs(kept) + negligible / 10
            if not is_better.any():
                break
            policy[states[is_better]] = q[is_better].argmax(axis=1)
            chain = chain_of_policy()
        gains = chain.gains()
        low = float(start[states] @ gains)
        most = rises()[1]
        high = most.max()
        if _no_action_raises(store, states, gains):  # then each state has a bound of its own
            high = min(high, low + max(0, (most - gains).max()))
        bracket = Bracket(max(bracket.low, low), min(bracket.high, high), negligible)
    return bracket


def _endless_states(store: Store, start: np.ndarray) -> np.ndarray | None:
    """Those that some policy can reach, or None if an episode can end in one of them."""
    links = sparse.csr_array((store.n_states, store.n_states), dtype=bool)
    can_end = np.zeros(store.n_states, bool)
    is_legal = store.rewards > -np.inf
    for action in range(store.n_actions):
        policy = np.where(is_legal[:, action], action, is_legal.argmax(axis=1))
        chain = markov_chain(store, policy)
        links += chain.transitions > 0
        can_end |= chain.endings > 0
    states = np.sort(reachable(links, start))
    return None if can_end[states].any() else states


def _no_action_raises(store: Store, states: np.ndarray, gains: np.ndarray) -> bool:
    """Whether P g <= g for every action, so that no policy can reach a better closed class."""
    everywhere = np.zeros(store.n_states)
    everywhere[states] = gains
    free = np.where(store.rewards > -np.inf, 0, store.rewards)
    free.flags.writeable = False  # as a store's are, so that no kernel is compiled again
    model = store.arrays._replace(rewards=free)
    onward = backup.action_values(model, 1.0, everywhere, np.empty(free.shape))[states]
    return bool((onward.max(axis=1) <= gains + 1e-12 * np.abs(gains).max()).all())
