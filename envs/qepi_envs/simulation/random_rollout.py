"""The one random rollout from which builders learn what an environment is like."""

import time
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from hashlib import blake2b
from typing import Any

import numpy as np

from qepi_envs.mdp.observations import flatten, quick_key
from qepi_envs.progress import FOR_A_GRID, Notice, Pace
from qepi_envs.simulation.runner import Episode, Step
from qepi_envs.simulation.simulator import (
    RANDOM_EPISODE_STEPS,
    RandomPolicy,
    Simulator,
    outcome,
    random_steps,
)
from qepi_envs.simulation.traversal import Path, as_numbers, attributes, get, is_numeric, parts

Readings = dict[Path, np.ndarray]  # the numbers in each attribute

_STEPS = 600
_RESETS = 20
_LARGE_BYTES = 2**12
_REPLAYED_STEPS = 240  # at most
_REPLAYED_PER_EPISODE = 60  # later steps are more likely to have strayed beyond the grid


@dataclass(frozen=True, eq=False)
class RandomRollout:
    """The steps of some random episodes. All but the first two fields are for building a grid."""

    steps: list[Step]
    masked: bool  # whether the environment showed an action mask
    replays: list[tuple[Step, list[Any]]]  # some of the steps, with the generators' states before
    attributes: Readings  # a row for each step, read before it
    attributes_at_reset: Readings  # a row for each of some more resets
    examples: dict[Path, Any]  # a value of each attribute, as a step left it

    def episodes(self) -> list[Episode]:
        """The last may be unfinished."""
        episodes: list[Episode] = []
        for step in self.steps:
            if step.t == 0:
                episodes.append(Episode())
            episodes[-1].append(step)
        return episodes

    def varies(self) -> bool:
        """Whether an action ever had two different outcomes from the same observation."""
        first: dict[Any, Any] = {}
        pairs = (((quick_key(s.observation), quick_key(s.action)), outcome(s)) for s in self.steps)
        return any(first.setdefault(pair, result) != result for pair, result in pairs)


def random_rollout(
    simulator: Simulator, reads_attributes: bool = False, grid_steps: int = 0
) -> RandomRollout:
    """Run it.

    Args:
        simulator: Where to run.
        reads_attributes: Whether to record the attributes among which the state may be found.
        grid_steps: About how many steps a grid would take, for an early notice if they are slow.
            With 0, none will be built by stepping, and the generators are not recorded.
    """
    examples = _numeric_attributes(simulator) if reads_attributes else {}
    roots = parts(simulator.env)
    random_policy = RandomPolicy()
    readings: list[Readings] = []
    noise: dict[int, list[Any]] = {}
    steps: list[Step] = []
    masked = False
    pace = Pace()
    notice = Notice.current()
    began = 0.0  # the step itself, without our recording
    shown: dict[Any, Any] = {}

    def recording_policy(_: Simulator) -> Any:
        nonlocal masked, began
        action = random_policy(simulator)
        masked = masked or simulator.action_mask() is not None
        readings.append(read(roots, examples))
        if simulator.t < _REPLAYED_PER_EPISODE and len(noise) < _REPLAYED_STEPS:
            noise[len(steps)] = simulator.generators.get_states() if grid_steps else []
        began = time.perf_counter()
        return action

    for step in simulator.steps(recording_policy, _STEPS, RANDOM_EPISODE_STEPS):
        seconds = pace.add(1, time.perf_counter() - began)
        before = _kept_once(step.observation, shown)
        after = _kept_once(step.next_observation, shown)
        steps.append(step._replace(observation=before, next_observation=after))
        if seconds and grid_steps and _shows_fractions(simulator, steps):
            what = "At the pace of its steps, a grid will take about"
            notice.give(what, seconds * grid_steps, FOR_A_GRID)

    at_reset = []
    for _ in range(_RESETS if examples else 0):
        simulator.reset()
        at_reset.append(read(roots, examples))
    # An example may be from an episode's last step, which alone can lengthen a list.
    tables = {
        path: table
        for path, table in tabulate(readings).items()
        if table[0].size == as_numbers(examples[path]).size
    }
    replays = [(steps[index], states) for index, states in noise.items()]
    return RandomRollout(steps, masked, replays, tables, tabulate(at_reset), examples)


def read(roots: list[Any], paths: Iterable[Path]) -> Readings:
    """Those of the attributes that are there, and hold numbers."""
    numbers = {}
    for path in paths:
        try:  # noqa: SIM105  # `suppress` is too slow for this loop
            numbers[path] = as_numbers(get(roots, path))
        except (AttributeError, LookupError, TypeError, ValueError):
            pass
    return numbers


def tabulate(readings: list[Readings]) -> Readings:
    """A table for each attribute that was there every time, with as many finite numbers."""
    tables = {}
    for path in readings[0] if readings else ():
        with suppress(KeyError, ValueError):
            tables[path] = np.array([each[path] for each in readings])
    return {path: table for path, table in tables.items() if np.isfinite(table).all()}


def _kept_once(observation: Any, shown: dict[Any, Any]) -> Any:
    """The observation, with any large array that has been `shown` before in place of its equal."""
    if type(observation) is dict:
        return {name: _kept_once(part, shown) for name, part in observation.items()}
    if type(observation) is tuple:
        return tuple(_kept_once(part, shown) for part in observation)
    if type(observation) is not np.ndarray or observation.nbytes < _LARGE_BYTES:
        return observation
    key = observation.shape, observation.dtype, blake2b(observation.tobytes()).digest()
    return shown.setdefault(key, observation)


def _numeric_attributes(simulator: Simulator) -> dict[Path, Any]:
    """After some steps, since a reset may leave integers where steps leave floats."""
    list(random_steps(simulator, 8))
    found = {path: value for path, value in attributes(simulator.env) if is_numeric(value)}
    state = getattr(simulator.env.unwrapped, "state", None)  # perhaps a property
    if is_numeric(state):
        found.setdefault((0, "state"), state)
    return {path: value for path, value in found.items() if "_np_random_seed" not in path}


def _shows_fractions(simulator: Simulator, steps: list[Step]) -> bool:
    with suppress(LookupError, TypeError, ValueError):  # the builder names such an observation
        space = simulator.env.observation_space
        return any((flatten(space, step.observation) % 1).any() for step in steps[-16:])
    return False
