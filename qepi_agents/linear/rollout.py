"""Gathers the steps of a vector environment, and lays them out as a batch."""

from typing import NamedTuple

import numpy as np

from qepi_agents.linear.batch import Batch
from qepi_agents.linear.policies import Policy


class Decision(NamedTuple):
    """What the policy saw and did, with a row for each environment."""

    observations: np.ndarray
    masks: np.ndarray
    outputs: np.ndarray
    actions: np.ndarray  # in the policy's own form


class RolloutBuffer:
    def __init__(self) -> None:
        self._steps: list[tuple[np.ndarray, ...]] = []
        self._finals: dict[tuple[int, int], np.ndarray] = {}  # by environment and step

    def add(
        self,
        decision: Decision,
        rewards: np.ndarray,
        terminated: np.ndarray,
        finals: dict[int, np.ndarray],
        is_real: np.ndarray,
    ) -> None:
        """`finals` has the final observation of each environment whose episode ended."""
        for index, row in finals.items():
            self._finals[index, len(self._steps)] = row
        self._steps.append((*decision, rewards, terminated, is_real))

    def take(self, policy: Policy, latest: np.ndarray) -> Batch:
        """One trajectory after another. `latest` has the observations that the last step led to."""
        *columns, is_real = (np.stack(column, axis=1) for column in zip(*self._steps, strict=True))
        self._steps.clear()
        last = np.zeros_like(is_real)
        last[:, -1] = True
        for place in self._finals:
            last[place] = True
        successors = [
            self._finals.get((index, t), latest[index]) for index, t in np.argwhere(last & is_real)
        ]
        observations, masks, outputs, actions, rewards, terminated = (c[is_real] for c in columns)
        return Batch(
            observations,
            masks,
            actions,
            policy.log_prob(outputs, masks, actions),
            rewards,
            terminated,
            last[is_real],
            np.array(successors),
        )
