"""The sweeps of soft value iteration, V = max over actions of the blurred Q."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from qepi_envs.bellman.backup import action_values
from qepi_envs.bellman.blur import blur
from qepi_envs.compiling import in_parts, kernel
from qepi_envs.mdp.store import Arrays

_RUN = 1024  # states whose running maximum stays in the L1 cache


@dataclass(frozen=True)
class SoftBackup:
    """Tables of action values are actions x states here, so that each action is one image."""

    model: Arrays
    gamma: float
    shape: tuple[int, ...]
    taps: Sequence[np.ndarray]
    periodic: Sequence[int]

    def blurred(self, values: np.ndarray, out: np.ndarray) -> np.ndarray:
        """Fill `out` with the blurred action values."""
        action_values(self.model, self.gamma, values, out.T)
        blur(out.reshape(-1, *self.shape), self.taps, self.periodic)
        return out

    def blurred_change(self, change: np.ndarray, out: np.ndarray) -> np.ndarray:
        """How much `blurred` moves when the values move by `change`. Both steps are linear."""
        no_rewards = self.model._replace(rewards=np.broadcast_to(np.float32(0), out.T.shape))
        return replace(self, model=no_rewards).blurred(change, out)


def maximise(
    q: np.ndarray, q_change: np.ndarray | None, values: np.ndarray, change: np.ndarray
) -> float:
    """Add `q_change` to `q`, set `values` to its maxima and `change` to how far they moved.

    Returns the largest move.
    """
    parts = in_parts(
        lambda *span: _maximise(q, q_change, values, change, *span), len(values), 2 * q.size
    )
    return max(parts)


@kernel
def _maximise(q: Any, q_change: Any, values: Any, change: Any, start: int, stop: int) -> float:
    best = np.empty(_RUN)
    largest = np.zeros(_RUN)
    for first in range(start, stop, _RUN):
        last = min(first + _RUN, stop)
        best[:] = -np.inf
        for action in range(len(q)):
            row = q[action, first:last]
            if q_change is not None:
                more = q_change[action, first:last]
                for i in range(len(row)):
                    row[i] += more[i]
            for i in range(len(row)):
                best[i] = max(best[i], row[i])
        old = values[first:last]
        moved = change[first:last]
        for i in range(len(old)):
            move = best[i] - old[i]
            moved[i] = move if abs(move) > 1e-20 else 0.0  # denormal floats are very slow
            largest[i] = max(largest[i], abs(move))
            old[i] = best[i]
    return largest.max()
