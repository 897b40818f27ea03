"""Soft value iteration."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, Never

import numpy as np
from scipy import ndimage

from qepi_agents.agents.planner import Planner, Steps
from qepi_agents.bellman.backup import magnitude
from qepi_agents.bellman.blur import gaussian_taps
from qepi_agents.bellman.mixing import Mixer
from qepi_agents.bellman.soft import SoftBackup, maximise
from qepi_envs import FiniteMDP
from qepi_envs.errors import is_number
from qepi_envs.mdp.grid_store import GridStore

_COSTLY_BLUR = 2**22  # states x taps
_EXACT_EVERY = 64
_MIX_EVERY = 8
_COARSE_SIGMA = 2.5  # in cells of the grid that gives the start
_COARSE_SWEEPS = 2000


class SoftVI(Planner):
    """Soft value iteration: V = max_a [N(0, sigma^2) * Q(., a)], a blur over the grid.

    It plans for a state that is known only roughly, which gives a simpler policy. `q_values` are
    the blurred ones, and `tol` bounds the distance to this equation's own fixed point.

    Args:
        env: An id, an environment, a `GridMDPWrapper`, a vector environment, a `FiniteMDP` or a
            table `P`. Give it first, or after a policy's name as in Stable-Baselines3.
        grid: Vertices per axis, one int or one per axis, where the states are continuous.
        repeat: On a grid, the model's action repeat. `predict` still decides at every step.
        gamma: The discount for each real step: 0.99 unless a built-in environment needs another.
        tol: The largest error allowed in any value. Left out, it is 0.001, and less for values so
            small that this would hide the policy.
        sigma: The blur's standard deviation in grid cells, one or per axis. At 0 this is VI.
            Left out, it is 1, or less for some built-in environments.
        truncate: The blur reaches this many standard deviations.
        seed: Seeds the agent's own generator, and the model's noise unless a wrapper has a seed.
        verbose: 1 shows progress and a summary; 2 also prints every step.
        tensorboard_log: A folder for TensorBoard's event files.
        policy, device: Unused. They let scripts for Stable-Baselines3 run as they are.
    """

    _needs_grid = True

    def __init__(
        self,
        policy_or_env: Any = None,
        /,
        env: Any = None,
        *,
        grid: int | Sequence[int] | None = None,
        repeat: int = 1,
        gamma: float | None = None,
        tol: float | None = None,
        sigma: float | Sequence[float] | None = None,
        truncate: float = 4.0,
        seed: int | None = None,
        verbose: int = 0,
        tensorboard_log: str | None = None,
        policy: Any = None,
        device: Any = None,
        **unsupported: Never,
    ) -> None:
        env = self._env_among(policy_or_env, env, unsupported)
        super().__init__(env, "medium", grid, repeat, gamma, tol, seed, verbose, tensorboard_log)
        if self._task.discretizer.grid is None:
            raise ValueError("SoftVI blurs over a grid, and this MDP has none. Use VI, PI or QEPI.")
        self._grid = self._task.discretizer.grid
        ndim = self._grid.ndim
        if sigma is None:
            builtin = self._task.origin.find_builtin()
            sigma = builtin.sigma if builtin else 1.0
        sigmas: Any = [sigma] * ndim if np.ndim(sigma) == 0 else sigma
        if len(sigmas) != ndim or not all(_is_between(0, each, 1e4) for each in sigmas):
            raise ValueError(
                "sigma is in grid cells: one number from 0 to 10,000, or one for each of the "
                f"{ndim} axes. Got {sigma!r}."
            )
        if not _is_between(0, truncate, 100) or truncate == 0:
            raise ValueError(f"truncate must be above 0 and at most 100, got {truncate!r}.")
        self._sigmas = list(map(float, sigmas))
        self._truncate = float(truncate)

    def _widest_blur(self) -> float:
        return max(self._sigmas)

    def _start(self) -> None:
        """A wide blur leaves no fine detail, so a far coarser grid gives a close start."""
        cells = np.subtract(self._grid.shape, 1)
        sigmas = np.array(self._sigmas)
        fewer = np.ceil(cells / np.maximum(1, sigmas / _COARSE_SIGMA)).astype(int)
        worthwhile = self._is_costly() and 4 * np.prod(fewer + 1) <= self._grid.size
        if not (worthwhile and isinstance(self._store, GridStore)):
            super()._start()
            return
        # Interpolation on wider cells blurs too, with a variance of a sixth of a cell squared.
        variances = (sigmas * fewer / cells) ** 2 - (1 - (fewer / cells) ** 2) / 6
        coarse = SoftVI(
            FiniteMDP(self._store.thinned(tuple((fewer + 1).tolist()))),
            sigma=np.sqrt(variances.clip(min=0)).tolist(),
            truncate=self._truncate,
            gamma=self.gamma,
            tol=100 * self.tol,
        )
        coarse.learn(callback=lambda *_: coarse.num_timesteps < _COARSE_SWEEPS)
        zoom = (cells + 1) / (fewer + 1)
        self._learned_values = ndimage.zoom(coarse.values, zoom, order=1, mode="nearest").ravel()

    def _is_costly(self) -> bool:
        return self._grid.size * (1 + self._truncate * sum(self._sigmas)) >= _COSTLY_BLUR

    def _steps(self) -> Steps:
        backup = self._backup()
        values = self._values
        q = np.empty((self.mdp.n_actions, len(values)))
        change = np.empty(len(values), np.float32)
        # float32 blurs twice as fast. It is too coarse for values, but not for their changes. An
        # exact sweep now and then clears the rounding, and only an exact sweep can be the last.
        q_change = np.empty(q.shape, np.float32) if self._is_costly() else None
        closed = not self._store.can_end
        threshold = self._tolerance.most
        mixing = None if closed or q_change is not None else Mixer(len(values), closed)
        if mixing:
            mixing.begin(values)
        largest = math.inf
        for sweep in itertools.count():
            exact = q_change is None or sweep % _EXACT_EVERY == 0 or largest <= threshold
            if exact or q_change is None:
                largest = maximise(backup.blurred(values, q), None, values, change)
            else:
                largest = maximise(q, backup.blurred_change(change, q_change), values, change)
            done = exact and largest <= threshold and self._is_within(change)
            if closed and not done and np.ptp(change) <= max(threshold, largest / 100) < largest:
                # MacQueen: the blur keeps a constant, and sweeps would remove it only slowly.
                middle = float(change.min() + change.max()) / 2
                values += middle * self._discount / (1 - self._discount)
                largest = 0.0  # so that the next sweep is exact
            elif mixing and largest > threshold and sweep % _MIX_EVERY == _MIX_EVERY - 1:
                mixing.advance(values, largest)
            yield {"largest_change": largest or magnitude(change)}
            if done:
                return

    def _is_within(self, gaps: np.ndarray) -> bool:
        """In parts, since a fine grid has no memory to spare."""
        tolerance = self._tolerance
        parts = 1 + len(gaps) // 2**20
        pairs = zip(np.array_split(gaps, parts), np.array_split(self._values, parts), strict=True)
        return all((np.abs(gap) <= tolerance.at(values) + 1e-20).all() for gap, values in pairs)

    def _backup(self) -> SoftBackup:
        taps = [gaussian_taps(sigma, self._truncate) for sigma in self._sigmas]
        arrays = self._arrays
        rewards = arrays.rewards
        if rewards.min() == -np.inf:
            # That cannot be blurred. A masked action has the first legal one's transitions, so
            # with its reward too, it offers nothing new.
            first_legal = (rewards > -np.inf).argmax(axis=1, keepdims=True)
            instead = np.take_along_axis(rewards, first_legal, axis=1)
            arrays = arrays._replace(rewards=np.where(rewards > -np.inf, rewards, instead))
        return SoftBackup(arrays, self._discount, self._grid.shape, taps, self._grid.periodic)

    def _blurred_q(self, values: np.ndarray) -> np.ndarray:
        return self._backup().blurred(values, np.empty((self.mdp.n_actions, len(values))))

    def _find_q(self, values: np.ndarray) -> np.ndarray:
        q = self._blurred_q(values).T
        q[self._arrays.rewards == -np.inf] = -np.inf
        return q

    def _find_residual(self) -> tuple[float, bool]:
        # Not from `_q`, which after `set_env` still belongs to the earlier model.
        gaps = self._blurred_q(self._values).max(axis=0)
        gaps -= self._values
        return magnitude(gaps), self._is_within(gaps)

    def _bytes_per_state(self, n_actions: int) -> int:
        return 20 + 12 * n_actions

    def _options(self) -> dict[str, Any]:
        return {**super()._options(), "sigma": self._sigmas, "truncate": self._truncate}


def _is_between(low: float, value: Any, high: float) -> bool:
    return is_number(value) and low <= value <= high
