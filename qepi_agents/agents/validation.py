"""Hands what a planner has learned to the diagnostics, with the solver that their baselines use."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from qepi_agents.agents.predictor import HorizonPredictor, Predictor
from qepi_agents.bellman import backup, modified
from qepi_agents.bellman.induction import Induction
from qepi_agents.common.normalising import Denormaliser
from qepi_envs.diagnostics.baselines import Solution
from qepi_envs.diagnostics.environments import check_vector
from qepi_envs.diagnostics.findings import Finding, PolicyFault, warn_of
from qepi_envs.diagnostics.policy import validate_policy
from qepi_envs.mdp.observations import quick_key
from qepi_envs.mdp.store import Store
from qepi_envs.simulation.copying import CopyError
from qepi_envs.simulation.evaluator import TabularPolicy
from qepi_envs.simulation.runner import Episode
from qepi_envs.simulation.vector import is_open_vector
from qepi_envs.task import Task

_MOST_UPDATES = 60  # of a baseline's policy, which need only be better and not the best
_MOST_BACKUPS = 2**24  # of state-action pairs, in the sweeps after those


class QuietPolicy:
    """The agent's own `predict`, with no warning of unseen observations."""

    def __init__(self, predictor: Predictor) -> None:
        self._predictor = predictor
        self._is_lookup = not (
            predictor.discretizer.grid or isinstance(predictor, HorizonPredictor)
        )
        self._chosen: dict[Any, Any] = {}

    def act(self, observation: Any, t: int) -> Any:
        if not (self._is_lookup and isinstance(observation, int | np.generic | np.ndarray)):
            return self._predictor.quietly(observation, t)
        key = quick_key(observation)
        if key not in self._chosen:
            self._chosen[key] = self._predictor.quietly(observation, t)
        return self._chosen[key]

    def table(self, t: int) -> np.ndarray:
        return self._predictor.table(t)


def validate(
    task: Task, solution: Solution, denormaliser: Denormaliser | None, is_new: bool
) -> list[Episode]:
    """Warn of what the diagnostics find, and return the policy's episodes.

    Unless the policy or the model `is_new`, only a vector's other environments can have changed.
    """
    assert task.model is not None
    assert task.single is not None
    findings: list[Finding | None] = []
    episodes: list[Episode] = []
    try:
        if is_open_vector(task.env):
            findings += check_vector(task.env, task.discretizer, solution.policy)
        if is_new:
            episodes, finding = validate_policy(task.single, task.model.get(), solution)
            findings.append(finding)
        if denormaliser is not None:
            findings.append(next(_check_clipping(denormaliser, solution.policy, episodes), None))
    except CopyError:  # only a model from dynamics= gets this far, and the docs say so
        pass
    except Exception as error:  # whatever the environment does, what was learned is kept
        findings.append(PolicyFault.UNCHECKED(error=error))
    warn_of(filter(None, findings))
    return episodes


def solve_roughly(store: Store, gamma: float, horizon: int | None) -> Sequence[np.ndarray]:
    """Action scores by step, for a baseline."""
    arrays = store.arrays
    discount = gamma**store.discretizer.repeat
    if horizon is not None:
        induction = Induction.start(horizon, *store.rewards.shape)
        for _ in range(horizon):
            induction.advance(arrays, discount)
        return list(induction.scores[::-1])
    tolerance = backup.tolerance_for(arrays, discount, None)
    values = np.full(store.n_states, tolerance.floor)
    updates = modified.iterate(arrays, discount, values, not store.can_end, tolerance.most)
    for _ in itertools.islice(updates, max(_MOST_UPDATES, 2**16 // store.rewards.size)):
        pass
    # A distant reward reaches one more state with each backup, and plain sweeps are the cheapest.
    scores = backup.action_values(arrays, discount, values, np.empty(store.rewards.shape))
    for _ in range(min(store.n_states, _MOST_BACKUPS // scores.size)):
        policy = scores.argmax(axis=1)
        backup.action_values(arrays, discount, scores.max(axis=1), scores)
        if np.array_equal(policy, scores.argmax(axis=1)):
            break
    return [scores]


def _check_clipping(
    denormaliser: Denormaliser, policy: TabularPolicy, episodes: list[Episode]
) -> Iterator[Finding]:
    """The episodes were raw. Statistics that were trained elsewhere may clip what they saw."""
    for episode in episodes[:5]:
        for t, observation, shown in denormaliser.clipped(episode.observations):
            if np.any(policy.act(shown, t) != policy.act(observation, t)):
                yield PolicyFault.NORMALISER_CLIPS(observation=observation)
