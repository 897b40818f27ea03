"""Infers the state behind an environment's observations: how to set it, read it and bound it."""

from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from qepi_envs.errors import BrokenEnvError, ModelError
from qepi_envs.extraction.inference.matching import Match, Matching, Spot, match_state
from qepi_envs.mdp.discretizer import ToState
from qepi_envs.mdp.observations import Bounds, flat_bounds, flatten
from qepi_envs.mdp.state_map import Axis, StateMap
from qepi_envs.simulation.random_rollout import RandomRollout, Readings, read, tabulate
from qepi_envs.simulation.simulator import Simulator
from qepi_envs.simulation.state_access import Place, StateAccess
from qepi_envs.simulation.traversal import name_of, parts

_PERTURBING_STEPS = 4000
_ENOUGH_MOVES = 20


class Observed(NamedTuple):
    """The observed numbers in a rollout, or what the user's `to_state` makes of them, by step."""

    before: np.ndarray
    after: np.ndarray

    @classmethod
    def of(cls, rollout: RandomRollout, space: gym.Space, to_state: ToState | None) -> "Observed":
        before = np.array([flatten(space, step.observation) for step in rollout.steps])
        after = np.array([flatten(space, step.next_observation) for step in rollout.steps])
        if not np.isfinite(before).all():
            raise BrokenEnvError(
                "In a random rollout, an observation held a NaN or an infinity. Make the "
                "environment return finite numbers."
            )
        if to_state is None:
            return cls(before, after)
        return cls(_mapped(before, space, to_state), _mapped(after, space, to_state))

    @property
    def integer(self) -> np.ndarray:
        """For each number, whether it was always an integer."""
        return ((self.before % 1 == 0) & (self.after == np.rint(self.after))).all(axis=0)


class InferredState(NamedTuple):
    access: StateAccess | None  # None where no state was found
    state_map: StateMap | None  # None where the observation is the state
    bounds: Bounds  # of the state, and infinite where the observation space sets none
    unexplained: list[int]  # observed numbers, which had better follow from the state
    account: str  # of each observed number, for a refusal
    verbatim: bool  # every observed number that moves is held just as it is shown

    @classmethod
    def nothing(cls, env: gym.Env, account: str = "") -> "InferredState":
        bounds = flat_bounds(env.observation_space) or (np.zeros(0), np.zeros(0))
        return cls(None, None, bounds, [], account, False)

    @property
    def is_indirect(self) -> bool:
        return self.access is not None and not self.verbatim


def infer_state(
    simulator: Simulator,
    rollout: RandomRollout,
    seen: np.ndarray,
    bounds: Bounds | None,
    keep_constants: bool,
) -> InferredState:
    """Match the observed numbers of a rollout to the attributes that it recorded.

    Args:
        simulator: For experiments, which may leave it in any state.
        rollout: The random rollout.
        seen: The observed numbers before each of its steps.
        bounds: Those of the numbers. None if they come from `to_state`, and must be the state.
        keep_constants: Whether numbers that never move become axes too.
    """
    env = simulator.env
    is_mapped = bounds is None
    affects = partial(_affects, simulator, rollout, seen[0], is_mapped)
    match = partial(
        match_state,
        rollout=rollout,
        bounds=bounds,
        affects=affects,
        keep_constants=keep_constants or is_mapped,
    )
    held = rollout.attributes
    matching = match(seen, held)
    while bounds is not None and matching.constant and matching.matches:
        more_seen, more_held = _perturb(simulator, rollout, matching, seen[0], held, bounds)
        if not more_seen:
            break
        seen = np.vstack([seen, more_seen])
        held = {path: np.vstack([held[path], more]) for path, more in more_held.items()}
        matching = match(seen, held)

    matches = matching.matches
    names = {each.source: _name(parts(env), rollout, each.source) for each in matches}
    verbatim = all(each.is_verbatim for each in matches) and not matching.unexplained
    shows_state = verbatim and not matching.constant
    account = _account(matching, names)
    if not matches or (is_mapped and not shows_state):
        return InferredState.nothing(env, account)
    if not verbatim:  # in the order in which the environment keeps them
        paths = [each.source[0] for each in matches]
        matches = sorted(matches, key=lambda each: (paths.index(each.source[0]), each.source[1]))
    axes = tuple(_axis(each, names[each.source], seen.shape[1]) for each in matches)
    needs_map = not (shows_state and isinstance(env.observation_space, gym.spaces.Box))
    return InferredState(
        matching._replace(matches=matches).access(rollout),
        StateMap(axes) if needs_map else None,
        _bounds_of(matches, bounds) if bounds else InferredState.nothing(env).bounds,
        matching.unexplained,
        account,
        verbatim,
    )


def _mapped(rows: np.ndarray, space: gym.Space, to_state: ToState) -> np.ndarray:
    observations = rows.reshape(-1, *space.shape or (rows.shape[1],))
    states = np.asarray(to_state(observations), float)
    if len(states) != len(observations):
        raise ModelError(
            f"to_state turned observations of shape {observations.shape} into shape "
            f"{states.shape}. It takes a batch, and returns one row for each."
        )
    return states.reshape(len(states), -1)


def _affects(
    simulator: Simulator,
    rollout: RandomRollout,
    first_seen: np.ndarray,
    is_mapped: bool,
    spot: Spot,
    number: int,
) -> bool:
    """Whether changing this one number of an attribute changes that observed number."""
    path, index = spot
    place = Place(path, [index], [0], rollout.examples[path], rollout.attributes[path].shape[1])
    access = StateAccess((place,), (spot,), np.zeros(1, bool))
    roots = parts(simulator.env)

    def next_numbers() -> np.ndarray:
        step = simulator.step(simulator.legal_or_first(simulator.actions[0]))
        return flatten(simulator.env.observation_space, step.next_observation)

    with suppress(Exception):  # it may be set to what it must never be
        simulator.reset(0)
        usual = next_numbers()
        simulator.reset(0)
        try:
            access.write(roots, np.array([1.0 if first_seen[number] == 0 else 0.0]))
            changed = next_numbers() != usual
        finally:
            access.write(roots, first_seen[[number]])
        return bool(changed.any() if is_mapped else changed[number])
    return False


def _perturb(
    simulator: Simulator,
    rollout: RandomRollout,
    matching: Matching,
    first_seen: np.ndarray,
    held: Readings,
    bounds: Bounds,
) -> tuple[list[np.ndarray], Readings]:
    """Steps from random states that move a number which the rollout left constant."""
    access = matching.access(rollout)
    roots = parts(simulator.env)
    visited = np.column_stack([held[path][:, index] for path, index in access.sources])
    reach = np.ptp(visited, axis=0)
    low, high = _bounds_of(matching.matches, bounds)
    low = np.where(np.isfinite(low), low, visited.min(axis=0) - reach)
    high = np.where(np.isfinite(high), high, visited.max(axis=0) + reach)
    states = np.random.default_rng(0).uniform(low, high, (_PERTURBING_STEPS, len(low)))
    seen = []
    readings = []
    for count, state in enumerate(states):
        with suppress(ValueError):  # so far out, the environment need not work
            simulator.reset()
            access.write(roots, state)
            action = simulator.actions[count % len(simulator.actions)]
            step = simulator.step(simulator.legal_or_first(action))
            numbers = flatten(simulator.env.observation_space, step.next_observation)
            if not step.terminated and (numbers != first_seen)[matching.constant].any():
                seen.append(numbers)
                readings.append(read(roots, held))
        if len(seen) == _ENOUGH_MOVES:
            break
    return seen, tabulate(readings)


def _name(roots: list[Any], rollout: RandomRollout, spot: Spot) -> str:
    path, index = spot
    if hasattr(rollout.examples[path], "_fields"):
        return rollout.examples[path]._fields[index]
    return name_of(roots, path) + (f"[{index}]" if rollout.attributes[path].shape[1] > 1 else "")


def _axis(match: Match, name: str, size: int) -> Axis:
    rows = np.zeros((len(match.rows), size + 1))
    rows[:, [*match.numbers, size]] = match.rows
    return Axis(name, tuple(map(tuple, rows.tolist())), match.integer, match.period)


def _bounds_of(matches: list[Match], observed: Bounds) -> Bounds:
    def of(match: Match) -> Any:
        if match.period:
            return match.period
        scale, offset = match.rows[0]
        low, high = sorted(scale * end[match.numbers[0]] + offset for end in observed)
        if match.integer and not match.is_verbatim:  # an integer shown as a share
            return np.ceil(low - 1e-3), np.floor(high + 1e-3)
        return low, high

    low, high = np.array([of(match) for match in matches], float).T
    return low, high


def _account(matching: Matching, names: dict[Spot, str]) -> str:
    def clause(match: Match) -> str:
        name = names[match.source]
        if match.period:
            return f"the angle {name} is in {' and '.join(map(str, match.numbers))}"
        return f"{match.numbers[0]} is {name}{'' if match.is_verbatim else ', scaled'}"

    clauses = [clause(match) for match in matching.matches]
    clauses += [f"{number} is constant" for number in matching.constant]
    if matching.unexplained:
        clauses.append(f"no attribute explains {', '.join(map(str, matching.unexplained))}")
    return f"Of the observed numbers, {'; '.join(clauses)}."
