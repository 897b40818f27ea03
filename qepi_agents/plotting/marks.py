"""What is drawn over a policy: one episode, where many spend their time, and Dyna's real steps."""

from typing import Any, NamedTuple

import numpy as np

from qepi_envs.simulation.runner import Episode
from qepi_envs.simulation.simulator import Simulator, outcome

REAL_STEPS = "real steps that it learned from"


class Marks(NamedTuple):
    """Each array has a point, or on a map a cell's number, for each observation."""

    path: np.ndarray | None = None  # one episode, to its last observation
    visited: np.ndarray | None = None  # in its place where steps are noisy: those of many episodes
    real: np.ndarray | None = None


def is_noisy(simulator: Simulator, episode: Episode, seed: int) -> bool:
    """Whether the episode of this seed goes otherwise, with the same actions and other noise."""
    simulator.reset(seed)
    simulator.generators.set_noise(seed + 1)
    return any(outcome(simulator.step(step.action)) != outcome(step) for step in episode)


def draw_rings(panel: Any, places: np.ndarray, diameter: float, colour: str = "black") -> Any:
    """A ring's area goes with the rows at its place. Rings leave the picture beneath visible."""
    distinct, counts = np.unique(places, axis=0, return_counts=True)
    shares = counts / counts.max()
    widths = 0.4 + 0.8 * np.sqrt(shares)
    label = f"time spent, by area (at most {counts.max() / counts.sum():.0%})"
    look = {"facecolors": "none", "edgecolors": colour, "linewidths": widths, "label": label}
    return panel.scatter(*distinct.T, diameter**2 * shares, **look)
