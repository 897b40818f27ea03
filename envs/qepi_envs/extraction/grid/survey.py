"""What some random play shows of an environment, before a grid is chosen."""

import time
from contextlib import suppress
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from qepi_envs.errors import ModelError
from qepi_envs.mdp.interface import ToState
from qepi_envs.mdp.readout import flatten
from qepi_envs.progress import FOR_A_GRID, foretell
from qepi_envs.simulation.attributes import Path, as_numbers, get, is_numeric, parts, walk
from qepi_envs.simulation.game import Clock, Game, sandbox, wander
from qepi_envs.simulation.layers import time_limit

MOST_NUMBERS = 32  # of an observation behind which a state is looked for
_STEPS, _STARTS = 600, 20
_WARM, _TIMED = 4, 16  # steps, which may compile, and then those that show the pace
_STATE = (0, "state")


class Survey(NamedTuple):
    """A row for each step."""

    seen: np.ndarray  # the observed numbers before it, or what `to_state` made of them
    later: np.ndarray  # and after it
    held: dict[Path, np.ndarray]  # the numbers of each attribute before it
    at_starts: dict[Path, np.ndarray]  # and after some more resets
    examples: dict[Path, Any]  # a value of each, as a step left it
    ran_out: bool  # the environment truncated an episode
    masked: bool  # it has a mask of its actions

    @property
    def whole(self) -> np.ndarray:
        return ((self.seen == np.rint(self.seen)) & (self.later == np.rint(self.later))).all(axis=0)

    @property
    def repeats(self) -> bool:
        """The same few values keep coming back."""
        return len(np.unique(self.seen)) <= len(self.seen) / 4

    def ticking(self, to_state: ToState | None) -> np.ndarray:
        """The axes that count the steps until the environment truncates."""
        moves = to_state(self.later) - to_state(self.seen) if to_state else self.later - self.seen
        return (moves == moves[0]).all(axis=0) & (np.abs(moves[0]) == 1) & self.ran_out


def survey(env: gym.Env, actions: np.ndarray, to_state: ToState | None, probes: int) -> Survey:
    """`probes` is about how many a grid would take, for an early word if steps are slow."""
    space, readings = env.observation_space, []
    seen, later = list[np.ndarray](), list[np.ndarray]()
    with sandbox(env, 0) as own:
        game, roots = Game(own, actions, Clock(time_limit(env) or np.inf)), parts(own)
        examples = _examples(game) if to_state or np.prod(space.shape or 1) <= MOST_NUMBERS else {}
        ran_out = masked = False
        for step, number in enumerate(wander(game, _STEPS)):
            if step == _WARM:
                began = time.perf_counter()
            elif step == _WARM + _TIMED and (np.array(seen) % 1).any():
                seconds = (time.perf_counter() - began) / _TIMED * probes
                foretell("At the pace of its steps, a grid will take about", seconds, FOR_A_GRID)
            seen.append(flatten(space, game.observation))
            readings.append(read(roots, examples))
            masked |= game.shows_mask()
            game.step(actions[number])
            later.append(flatten(space, game.observation))
            ran_out |= game.truncated
        starts = []
        for _ in range(_STARTS):
            game.reset()
            starts.append(read(roots, examples))
    if not np.isfinite(seen).all():
        raise ModelError("In random play, an observation held a NaN or an infinity. Mend that.")
    before, after = (_as_states(np.array(each), space, to_state) for each in (seen, later))
    # An example may be from an episode's last step, which alone can lengthen a list.
    held = {
        p: t for p, t in tabulate(readings).items() if t[0].size == as_numbers(examples[p]).size
    }
    return Survey(before, after, held, tabulate(starts), examples, ran_out, masked)


def read(roots: list[Any], paths: Any) -> dict[Path, np.ndarray]:
    numbers = {}
    for path in paths:
        try:  # noqa: SIM105  # it is in a hot loop
            numbers[path] = as_numbers(get(roots, path))
        except (AttributeError, LookupError, TypeError, ValueError):
            pass
    return numbers


def tabulate(readings: list[dict[Path, np.ndarray]]) -> dict[Path, np.ndarray]:
    """The attributes that were there every time, with as many numbers."""
    tables = {}
    for path in readings[0]:
        with suppress(KeyError, ValueError):
            tables[path] = np.array([each[path] for each in readings])
    return {path: table for path, table in tables.items() if np.isfinite(table).all()}


def _examples(game: Game) -> dict[Path, Any]:
    """After some steps, since a reset may leave whole numbers where steps leave floats."""
    for number in wander(game, 8):
        game.step(game.actions[number])
    found = {path: value for path, value in walk(game.env) if is_numeric(value)}
    if is_numeric(state := getattr(game.env.unwrapped, "state", None)):  # perhaps a property
        found.setdefault(_STATE, state)
    return {path: value for path, value in found.items() if "_np_random_seed" not in path}


def _as_states(rows: np.ndarray, space: gym.Space, to_state: ToState | None) -> np.ndarray:
    if to_state is None:
        return rows
    observations = rows.reshape(-1, *space.shape or (rows.shape[1],))
    states = np.asarray(to_state(observations), float)
    if len(states) != len(observations):
        raise ModelError(
            f"to_state turned observations of shape {observations.shape} into shape "
            f"{states.shape}. It takes a batch, and returns one row for each."
        )
    return states.reshape(len(states), -1)
