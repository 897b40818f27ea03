"""Names the likeliest reason why a model misled its policy."""

import gymnasium as gym
import numpy as np

from qepi_envs.diagnostics.assumed import Assumed
from qepi_envs.diagnostics.episodes import Episode
from qepi_envs.diagnostics.findings import Cause, Finding
from qepi_envs.mdp.grid import Grid
from qepi_envs.mdp.interface import Interface
from qepi_envs.simulation.layers import suspects

_TINY = 0.3  # of a cell, for one hold
_LONGEST_HOLD = 16


def likely_cause(
    env: gym.Env, interface: Interface, assumed: Assumed, episodes: list[Episode], may_hold: bool
) -> Finding:
    grid, layers = interface.grid, suspects(env)
    if assumed.unlisted:
        return Cause.UNLISTED(limit=assumed.unlisted)
    if grid is None and interface.catalogue is None:
        return Cause.TABLE()
    if grid is None:
        sampled = assumed.noisy and not assumed.hidden_state
        return (Cause.SAMPLES if sampled else Cause.HIDDEN)(suspects=layers)
    if assumed.hidden_state:
        return Cause.HIDDEN(suspects=layers)
    paths = [interface.points(episode.observations) for episode in episodes[:5]]
    states = np.concatenate(paths)
    low, high = (
        f"[{', '.join(f'{x:.3g}' for x in end)}]" for end in (states.min(0), states.max(0))
    )
    if grid.outside(states).mean() > 0.02:
        return Cause.BOUNDS(low=low, high=high)
    hold = _longer_hold(grid, paths, interface.repeat) if may_hold else None
    return Cause.COARSE(
        finer=tuple(2 * n - 1 for n in grid.shape),
        low=low,
        high=high,
        hold=f" {hold}" if hold else "",
        samples=f"{Cause.OR_SAMPLES()} " if assumed.noisy else "",
        suspects=layers,
    )


def _longer_hold(grid: Grid, paths: list[np.ndarray], repeat: int) -> Finding | None:
    """Every hop blurs by about a cell, so it should come only once play has crossed one."""
    moves = np.abs(np.concatenate([np.diff(path, axis=0) for path in paths]))
    if not len(moves):
        return None
    share = np.median((moves / grid.span * np.subtract(grid.shape, 1)).max(axis=1))
    steps = int(min(1 / max(share, 1e-9), _LONGEST_HOLD, max(map(len, paths)) / 10))
    is_tiny = 0 < share * repeat < _TINY and steps > repeat
    return Cause.TINY_STEPS(share=max(share, 0.01), repeat=steps) if is_tiny else None
