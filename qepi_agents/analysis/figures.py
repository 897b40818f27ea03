"""A policy's figures, from the Markov chain that it makes of a model."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from qepi_agents.analysis.tabulating import Tabulator
from qepi_agents.planning.plan import Plan
from qepi_agents.planning.rules import raise_fault
from qepi_envs.bellman.solvers import markov_chain
from qepi_envs.markov.chain import MarkovChain, reachable

ChainAt = Callable[[int, np.ndarray], MarkovChain]  # by the step, and the distribution there

_SETTLED = 1e-15  # a distribution that moves less than this in a step has stopped


class Figures(NamedTuple):
    """See `Analysis`."""

    value: float
    episode_return: float | None
    terminated: float | None
    reward_per_step: float | None
    visits: np.ndarray


class _Totals(NamedTuple):
    """Expected sums over some steps."""

    reward: float
    ended: float  # the chance that the episode did
    visits: np.ndarray
    last: np.ndarray  # the chance of each state after them, discounted


def figures_of(tabulator: Tabulator, plan: Plan, start: np.ndarray) -> Figures:
    store, repeat = plan.store, plan.discretizer.repeat
    varies_for = math.ceil(tabulator.horizon / repeat)

    def chain_at(t: int, here: np.ndarray) -> MarkovChain:
        if t >= varies_for:
            return lasting
        table = tabulator.table(t * repeat)
        raise_fault(table, np.flatnonzero(here), plan, "The policy")
        return markov_chain(store, table.choices)

    table = tabulator.lasting
    lasting = markov_chain(store, table.choices)
    states = np.arange(store.n_states)
    if not varies_for:  # then only the states that it reaches matter
        states = reachable(lasting.transitions, start)
        raise_fault(table, states.tolist(), plan, "The policy")
        states.sort()
        lasting, start = lasting.within(states), start[states]

    first = _follow(chain_at, start, plan.horizon or varies_for, varies_for, plan.discount)
    value = first.reward
    if not plan.horizon:
        value += float((first.last * lasting.values(plan.discount)).sum())

    limits = plan.model.get().limits
    limit = min(limits.steps, plan.task.origin.max_episode_steps or math.inf)
    ends_by_itself = limits.own_terminates and limit == limits.own
    if limit == math.inf:
        limit = plan.horizon or tabulator.horizon or math.inf
    is_endless = not (varies_for or ends_by_itself or lasting.endings.any())
    episode_return = terminated = reward_per_step = None
    if limit < math.inf:
        episode_return, terminated, visits, _ = _follow(chain_at, start, limit / repeat, varies_for)
    elif not is_endless:
        episode_return, terminated, visits = _follow_to_the_end(lasting, start)
    if is_endless:
        visits = lasting.long_run(start)
        reward_per_step = float((visits * lasting.rewards).sum()) / repeat

    shares = np.zeros(store.n_states)
    shares[states] = visits.clip(min=0) / visits.sum()
    terminated = 1.0 if ends_by_itself else terminated
    shape = plan.discretizer.shape
    return Figures(value, episode_return, terminated, reward_per_step, shares.reshape(shape))


def _follow(
    chain_at: ChainAt, start: np.ndarray, steps: float, varies_for: int, discount: float = 1.0
) -> _Totals:
    """Move the distribution on. With action repeat, the last of the `steps` may be a fraction.

    The chain is the same for all steps from `varies_for` on.
    """
    reward = ended = 0.0
    visits = np.zeros(len(start))
    here = start
    for t in range(math.ceil(steps)):
        chain = chain_at(t, here)
        after = discount * (here @ chain.transitions)
        has_settled = t >= varies_for and np.abs(after - here).sum() <= _SETTLED * here.sum()
        count = steps - t if has_settled else min(1, steps - t)
        reward += count * float((here * chain.rewards).sum())
        ended += count * float((here * chain.endings).sum())
        visits += count * here
        here = after
        if has_settled or here.sum() < _SETTLED**2:
            break
    return _Totals(reward, min(ended, 1.0), visits, here)


def _follow_to_the_end(
    chain: MarkovChain, start: np.ndarray
) -> tuple[float | None, float, np.ndarray]:
    """With no time limit: the return if it is finite, the chance of an end, and the visits."""
    visits = chain.transient_visits(start)
    reward = float((visits * chain.rewards).sum())
    is_closed = chain.classes >= 0
    if not is_closed.any():
        return reward, 1.0, visits
    ended = float((visits * chain.endings).sum())
    return None if chain.rewards[is_closed].any() else reward, ended, chain.long_run(start)
