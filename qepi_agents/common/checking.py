"""Hands what an agent has learned to the judge, with the solvers that its rivals need."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from qepi_agents.bellman import backup, modified
from qepi_agents.bellman.induction import Induction
from qepi_agents.common.normalising import Denormaliser
from qepi_agents.common.predictor import Predictor
from qepi_envs.diagnostics.episodes import Episode, Policy
from qepi_envs.diagnostics.findings import Finding, OfPlay, report
from qepi_envs.diagnostics.judge import Judge, Learned
from qepi_envs.diagnostics.vectors import check_vector
from qepi_envs.errors import brief
from qepi_envs.mdp.catalogue import quick_key
from qepi_envs.mdp.store import Store
from qepi_envs.simulation.copying import CopyError
from qepi_envs.simulation.game import sandbox
from qepi_envs.simulation.vector import is_vector
from qepi_envs.task import Task

_MOST_UPDATES = 60  # of a rival's policy, which need only be better and not the best


class Acting:
    """The agent's own `predict`, as the judge plays it."""

    def __init__(self, predictor: Predictor, is_lookup: bool) -> None:
        self._predictor, self.table = predictor, predictor.table
        self._chosen: dict[Any, Any] | None = {} if is_lookup else None

    def act(self, observation: Any, step: int) -> Any:
        if self._chosen is None or not isinstance(observation, int | np.generic | np.ndarray):
            return self._predictor.quietly(observation, step)
        if (key := quick_key(observation)) not in self._chosen:
            self._chosen[key] = self._predictor.quietly(observation, step)
        return self._chosen[key]


def check_in_play(
    task: Task, learned: Learned, denormaliser: Denormaliser | None, is_new: bool
) -> list[Episode]:
    """Warn of the most telling fault, if there is one. Returns the policy's episodes.

    Unless the policy or the model `is_new`, only a vector's other environments can have changed.
    """
    assert task.plan is not None
    assert task.single is not None
    (store, assumed, _), findings, episodes = task.plan.built, list[Finding](), list[Episode]()
    try:
        if is_vector(task.env) and not getattr(task.env, "closed", False):
            findings += check_vector(task.env, task.interface, learned.policy)
        if is_new:
            with sandbox(task.single, 0) as own:
                judge = Judge(own, store, assumed, learned)
                findings += itertools.islice(judge.verdict(), 1)
            episodes = judge.episodes
        if denormaliser is not None:
            findings += itertools.islice(_clipped(denormaliser, learned.policy, episodes), 1)
    except CopyError:  # only a model from dynamics= gets this far, and the docs say so
        pass
    except Exception as error:  # whatever the environment does, what was learned is kept
        findings.append(OfPlay.UNCHECKED(error=error))
    report(findings)
    return episodes


def solve_roughly(store: Store, gamma: float, horizon: int | None) -> Sequence[np.ndarray]:
    model, discount = store.arrays, gamma**store.interface.repeat
    if horizon is not None:
        induction = Induction.start(horizon, *store.rewards.shape)
        for _ in range(horizon):
            induction.advance(model, discount)
        return induction.scores[::-1]  # type: ignore[return-value]
    tolerance = backup.tolerance_for(model, discount, None)
    values = np.full(store.n_states, tolerance.floor)
    updates = modified.iterate(model, discount, values, not store.can_end, tolerance.most)
    for _ in itertools.islice(updates, max(_MOST_UPDATES, 2**16 // store.rewards.size)):
        pass
    return [backup.action_values(model, discount, values, np.empty(store.rewards.shape))]


def _clipped(
    denormaliser: Denormaliser, policy: Policy, episodes: list[Episode]
) -> Iterator[Finding]:
    """The episodes were raw. Statistics that `learn` could not settle may clip what they saw."""
    for episode in episodes[:5]:
        for step, observation, shown in denormaliser.clipped(episode.observations):
            if np.any(policy.act(shown, step) != policy.act(observation, step)):
                yield OfPlay.CLIPPED(observation=brief(observation))
