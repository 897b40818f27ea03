"""Names the likeliest reason why a model misled its policy."""

from collections.abc import Iterator

import gymnasium as gym
import numpy as np

from qepi_envs.diagnostics.findings import Cause, Finding
from qepi_envs.extraction.model import Model
from qepi_envs.mdp.discretizer import GridDiscretizer, IndexDiscretizer
from qepi_envs.simulation.runner import Episode
from qepi_envs.simulation.wrappers import wrapper_names

_TINY_STEP = 0.3  # of a cell, for one transition of the model
_LONGEST_REPEAT = 16


def likely_cause(env: gym.Env, model: Model, episodes: list[Episode], may_repeat: bool) -> Finding:
    discretizer = model.store.discretizer
    wrappers = wrapper_names(env)
    if model.enumeration_limit:
        return Cause.TOO_MANY_STATES(limit=model.enumeration_limit)
    if model.hidden_state:
        return Cause.HIDDEN(wrappers=wrappers)
    if isinstance(discretizer, IndexDiscretizer):
        return (Cause.SAMPLES if model.noisy else Cause.HIDDEN)(wrappers=wrappers)
    if not isinstance(discretizer, GridDiscretizer):
        return Cause.TABLE()
    paths = [discretizer.points_of(each.observations) for each in episodes[:5]]
    states = np.concatenate(paths)
    visited = states.min(axis=0), states.max(axis=0)
    if discretizer.grid.outside(states).mean() > 0.02:
        return Cause.BOUNDS(visited=visited)
    tips = list(_longer_repeat(discretizer, paths)) if may_repeat else []
    if model.noisy:
        tips.append(Cause.OR_SAMPLES())
    finer = tuple(2 * n - 1 for n in discretizer.grid.shape)
    return Cause.COARSE(finer=finer, visited=visited, tips=tips, wrappers=wrappers)


def _longer_repeat(discretizer: GridDiscretizer, paths: list[np.ndarray]) -> Iterator[Finding]:
    """Interpolation blurs the state by about a cell, so a transition had better cross one."""
    grid = discretizer.grid
    moves = np.abs(np.concatenate([np.diff(path, axis=0) for path in paths]))
    if not len(moves):
        return
    share = np.median((moves / grid.span * np.subtract(grid.shape, 1)).max(axis=1))
    repeat = int(min(1 / max(share, 1e-9), _LONGEST_REPEAT, max(map(len, paths)) / 10))
    if 0 < share * discretizer.repeat < _TINY_STEP and repeat > discretizer.repeat:
        yield Cause.TINY_STEPS(share=max(share, 0.01), repeat=repeat)
