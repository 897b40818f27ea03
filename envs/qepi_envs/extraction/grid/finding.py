"""Finds the state behind an environment's observations: how to set it, read it and bound it."""

from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from qepi_envs.extraction.grid.matching import Match, Matching, Spot, match_state
from qepi_envs.extraction.grid.survey import Survey, read, tabulate
from qepi_envs.mdp.readout import Axis, Readout, flatten, limits
from qepi_envs.simulation.attributes import name_of, parts
from qepi_envs.simulation.game import sandbox
from qepi_envs.simulation.state import Place, Setter
from qepi_envs.simulation.stepping import raw_step, reset

Bounds = tuple[np.ndarray, np.ndarray]

_STIRRING_STEPS = 4000


class Found(NamedTuple):
    setter: Setter | None
    readout: Readout | None  # None where the observation is the state
    limits: Bounds  # of the state, and infinite where the observation space sets none
    unexplained: list[int]  # observed numbers, which had better follow from the state
    account: str  # of each observed number, for a refusal
    verbatim: bool  # every observed number that moves is held just as it is shown

    @classmethod
    def nothing(cls, env: gym.Env, account: str = "") -> "Found":
        ends = limits(env.observation_space) or (np.zeros(0), np.zeros(0))
        return cls(None, None, ends, [], account, False)

    @property
    def is_indirect(self) -> bool:
        return self.setter is not None and not self.verbatim


def find_state(
    env: gym.Env, survey: Survey, actions: np.ndarray, mapped: bool, keep_all: bool
) -> Found:
    """If `mapped`, the survey holds what the user's `to_state` gave, which must be the state."""
    ends = None if mapped else limits(env.observation_space)
    with sandbox(env, 0) as own:
        shows = partial(_shows, own, survey, actions[0], mapped)
        matching = match_state(survey, ends, shows, keep_all or mapped)
        while ends is not None and matching.still and matching.matches:
            if (stirred := _stir(own, survey, matching, ends, actions)) is None:
                break
            survey, matching = stirred, match_state(stirred, ends, shows, keep_all)
        names = [_name(parts(own), survey, match.source) for match in matching.matches]
    matches, size = matching.matches, survey.seen.shape[1]
    verbatim = all(match.is_verbatim for match in matches) and not matching.unexplained
    is_state, account = verbatim and not matching.still, _account(matching, names)
    if not matches or (mapped and not is_state):
        return Found.nothing(env, account)
    if not verbatim:  # in the order in which the environment keeps them
        order = sorted(range(len(names)), key=lambda n: _rank(matches, n))
        matches, names = [matches[n] for n in order], [names[n] for n in order]
    setter = matching._replace(matches=matches).setter(survey)
    axes = tuple(_axis(match, name, size) for match, name in zip(matches, names, strict=True))
    box = _limits_of(matches, ends) if ends else Found.nothing(env).limits
    readout = (
        None if is_state and isinstance(env.observation_space, gym.spaces.Box) else Readout(axes)
    )
    return Found(setter, readout, box, matching.unexplained, account, verbatim)


def _shows(
    env: gym.Env, survey: Survey, action: Any, mapped: bool, spot: Spot, number: int
) -> bool:
    (path, index), was = spot, survey.seen[0, number]
    place = Place(path, [index], [0], survey.examples[path], survey.held[path].shape[1])
    alone = Setter((place,), (spot,), np.zeros(1, bool))
    with suppress(Exception):  # it may be set to what it must never be
        reset(env, 0)
        before, roots = flatten(env.observation_space, raw_step(env, action)[0]), parts(env)
        reset(env, 0)
        try:
            alone.write(roots, np.array([1.0 * (was == 0)]))
            changed = flatten(env.observation_space, raw_step(env, action)[0]) != before
        finally:
            alone.write(roots, np.array([was]))
        return bool(changed.any() if mapped else changed[number])
    return False


def _stir(
    env: gym.Env, survey: Survey, matching: Matching, ends: Bounds, actions: np.ndarray
) -> Survey | None:
    """Steps from all over may move a number that play left still. Then it is no constant."""
    setter, roots, rng = matching.setter(survey), parts(env), np.random.default_rng(0)
    held = np.column_stack([survey.held[path][:, index] for path, index in setter.sources])
    (low, high), reach = _limits_of(matching.matches, ends), np.ptp(held, axis=0)
    low = np.where(np.isfinite(low), low, held.min(axis=0) - reach)
    high = np.where(np.isfinite(high), high, held.max(axis=0) + reach)
    still, seen, readings = matching.still, [], []
    for step, state in enumerate(rng.uniform(low, high, (_STIRRING_STEPS, len(low)))):
        with suppress(ValueError):  # so far out, the environment need not work
            reset(env)
            setter.write(roots, state)
            observation, _, terminated, *_ = raw_step(env, actions[step % len(actions)])
            numbers = flatten(env.observation_space, observation)
            if not terminated and (numbers[still] != survey.seen[0, still]).any():
                seen.append(numbers)
                readings.append(read(roots, survey.held))
        if len(seen) == 20:
            break
    if not seen:
        return None
    more = tabulate(readings)
    tables = {p: np.vstack([survey.held[p], more[p]]) for p in more if p in survey.held}
    return survey._replace(seen=np.vstack([survey.seen, seen]), held=tables)


def _rank(matches: list[Match], number: int) -> tuple[int, int]:
    path, index = matches[number].source
    return [match.source[0] for match in matches].index(path), index


def _name(roots: list[Any], survey: Survey, spot: Spot) -> str:
    (path, index), example = spot, survey.examples[spot[0]]
    if hasattr(example, "_fields"):
        return example._fields[index]
    return name_of(roots, path) + (f"[{index}]" if survey.held[path].shape[1] > 1 else "")


def _axis(match: Match, name: str, size: int) -> Axis:
    rows = np.zeros((len(match.rows), size + 1))
    rows[:, [*match.numbers, size]] = match.rows
    return Axis(name, tuple(map(tuple, rows.tolist())), match.whole, match.period)


def _limits_of(matches: list[Match], ends: Bounds) -> Bounds:
    def of(match: Match) -> Any:
        if match.period:
            return match.period
        (scale, offset), (number,) = match.rows[0], match.numbers
        low, high = sorted(scale * end[number] + offset for end in ends)
        is_share = match.whole and not match.is_verbatim
        return (np.ceil(low - 1e-3), np.floor(high + 1e-3)) if is_share else (low, high)

    low, high = np.array([of(match) for match in matches], float).T
    return low, high


def _account(matching: Matching, names: list[str]) -> str:
    def clause(match: Match, name: str) -> str:
        if match.period:
            return f"the angle {name} is in {' and '.join(map(str, match.numbers))}"
        return f"{match.numbers[0]} is {name}{'' if match.is_verbatim else ', scaled'}"

    clauses = [clause(*each) for each in zip(matching.matches, names, strict=True)]
    clauses += [f"{number} is constant" for number in matching.still]
    if matching.unexplained:
        clauses.append(f"no attribute explains {', '.join(map(str, matching.unexplained))}")
    return f"Of the observed numbers, {'; '.join(clauses)}."
