"""`GridMountainCar-v0`: the paper's stochastic grid, as an environment in its own right."""

from collections.abc import Sequence

import numpy as np
from gymnasium.envs.classic_control import MountainCarEnv

from qepi_envs.mdp.env import MDPEnv
from qepi_envs.wrapper import GridMDPWrapper


def make(
    grid: int | Sequence[int] = 64, hopping: str = "stochastic", render_mode: None = None
) -> MDPEnv:
    """Episodes start as MountainCar's do, at rest between -0.6 and -0.4, moved to a vertex."""
    if render_mode is not None:  # Stable-Baselines3 asks for one, and tries again on a TypeError
        raise TypeError("GridMountainCar-v0 draws nothing. Leave render_mode out.")
    mdp = GridMDPWrapper(MountainCarEnv(), grid, hopping=hopping).mdp
    assert mdp.grid is not None
    positions = np.linspace(-0.6, -0.4, 16 * mdp.grid.shape[0])
    starts = np.column_stack([positions, np.zeros_like(positions)])
    vertices, chances = mdp.grid.vertex_weights(*mdp.grid.locate(starts, hopping))
    return MDPEnv(mdp, start=np.bincount(vertices.ravel(), chances.ravel(), mdp.n_states))
