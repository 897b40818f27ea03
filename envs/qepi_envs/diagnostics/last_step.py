"""Finds a reward that only an episode's last step pays, which a model without the time misses."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from qepi_envs.diagnostics.findings import Finding, ModelFault
from qepi_envs.errors import ModelError
from qepi_envs.extraction.grid.verification import random_states, with_common_noise
from qepi_envs.simulation.dynamics import Outcomes
from qepi_envs.simulation.runner import Step
from qepi_envs.simulation.stepped_dynamics import SteppedDynamics

_LONGEST_EPISODE = 5000  # steps
_STATES = 512  # half from real episodes, and half from all over the grid
_MOST_ACTIONS = 4
_STEPS_BY_RESETS = 8000  # where each try takes a whole episode, since snapshots do not work
_TOLERATED = 0.12  # as a share of the absolute rewards of an episode


def check_last_step(
    dynamics: SteppedDynamics, steps: list[Step], length: float
) -> Iterator[Finding]:
    """Steps from the same states at the start of an episode of this `length`, and at its end.

    Random `steps` alone would show such a reward only if one happened to end in the right place.
    """
    going_on = [step for step in steps if not (step.terminated or step.truncated)]
    if length > _LONGEST_EPISODE or not going_on:
        return
    discretizer = dynamics.discretizer
    has_snapshots = dynamics.clearing == "snapshot"
    half = _STATES // 2 if has_snapshots else int(np.clip(_STEPS_BY_RESETS / 2 / length, 4, 64))
    seen = discretizer.points_of([step.observation for step in going_on])
    visited = seen[np.linspace(0, len(seen) - 1, half).astype(int)]
    states = np.concatenate([visited, random_states(discretizer.grid, half)])

    early = replace(dynamics.fork(0), repeat=1, clearing="snapshot" if has_snapshots else "reset")
    late = replace(early.fork(0), lead_in=(seen[0], going_on[0].action, int(length) - 1))
    usual = _outcomes(early, states)
    try:
        last = _outcomes(late, states)
    except ModelError:  # no episode may end in that state, and validation tells of one that does
        return
    extra = np.where(usual.terminated, 0, last.rewards - usual.rewards)
    # A cost shows in real episodes, as a shortfall. What the policy never earns does not.
    to_gain = extra.max() - np.quantile(extra[:half], 0.25)
    at_stake = length * np.mean([abs(step.reward) for step in going_on])
    if to_gain <= _TOLERATED * at_stake + 1e-6 * np.abs(usual.rewards).max():
        return
    if np.allclose(usual.rewards, _outcomes(early, states).rewards):  # else no seed rules its noise
        row = np.abs(extra).argmax()
        yield ModelFault.LAST_STEP_PAYS(
            step=int(length), real=last.rewards[row], usual=usual.rewards[row]
        )


def _outcomes(dynamics: SteppedDynamics, states: np.ndarray) -> Outcomes:
    """The states take some of the actions in turn."""
    actions = dynamics.discretizer.actions
    tried = actions[np.unique(np.linspace(0, len(actions) - 1, _MOST_ACTIONS).astype(int))]
    outcomes = Outcomes(np.empty_like(states), np.empty(len(states)), np.empty(len(states), bool))
    for turn, action in enumerate(tried):
        rows = slice(turn, None, len(tried))
        for column, part in zip(
            outcomes, with_common_noise(dynamics, states[rows], action), strict=True
        ):
            column[rows] = part
    return outcomes
