"""The route for any environment with finitely many observations: find them by stepping it."""

from contextlib import suppress

import numpy as np
from gymnasium import spaces

from qepi_envs.classic_control import find_builtin
from qepi_envs.diagnostics.assumed import Built
from qepi_envs.errors import ModelError, brief
from qepi_envs.extraction import probing
from qepi_envs.extraction.enumeration.effort import TooManyStates
from qepi_envs.extraction.enumeration.expedition import explore
from qepi_envs.extraction.grid.layout import choose_actions
from qepi_envs.extraction.plan import Plan
from qepi_envs.extraction.subject import Subject
from qepi_envs.mdp.catalogue import leaves
from qepi_envs.mdp.interface import Interface
from qepi_envs.mdp.readout import flatten, limits
from qepi_envs.simulation.game import Clock, Game, sandbox, wander
from qepi_envs.simulation.layers import NORMALISERS, refuse_layers, time_limit


def plan(subject: Subject) -> Plan | None:
    space, options = subject.env.observation_space, subject.options
    has_box = any(isinstance(part, spaces.Box) for part, _ in leaves(space, space))
    may_grid = has_box and limits(space) is not None and options.kind != "finite"
    if options.kind == "grid" or (may_grid and (options.needs_grid or _suits_a_grid(subject))):
        return None
    if options.needs_grid:
        name = "repeat" if options.grid is None else "grid"
        raise ValueError(f"This environment's states are already finite. Leave {name} out.")
    refuse_layers(subject.env, NORMALISERS)
    if has_box and _has_continuous_parts(subject):
        if may_grid:
            return None
        raise ModelError(
            f"The observations, {brief(space)}, hold continuous numbers, so they cannot be listed. "
            "For a grid, pass the agent the environment itself, with no text in its observations."
        )
    try:
        built = build(subject, options.samples)
    except TooManyStates as limit:
        if may_grid and subject.found.setter:  # too many to list, but perhaps not to cover
            with suppress(ValueError):
                return probing.plan(subject, unlisted=str(limit))
        raise
    return Plan(built.store.interface, built, options=options)


def build(subject: Subject, samples: int | None) -> Built:
    env, options = subject.env, subject.options
    layout = Interface(env.observation_space, env.action_space, *choose_actions(env, options))
    return explore(env, layout, subject.clock, options.but(samples=samples))


def _suits_a_grid(subject: Subject) -> bool:
    """Fractions that keep coming back are listed, unless they are the very state that is held."""
    space = subject.env.observation_space
    if not (isinstance(space, spaces.Box) and np.issubdtype(space.dtype, np.floating)):
        return False
    if find_builtin(subject.env):
        return True
    survey = subject.survey
    return not survey.whole.all() and (not survey.repeats or subject.found.verbatim)


def _has_continuous_parts(subject: Subject) -> bool:
    """Say at once what exploring would take a minute to find out."""
    space, steps, resets = subject.env.observation_space, 600, 300
    boxes = (part for part, _ in leaves(space, space) if isinstance(part, spaces.Box))
    if not any(np.issubdtype(box.dtype, np.floating) for box in boxes):
        return False
    in_play, at_starts = set[float](), set[float]()

    def note(found: set[float]) -> None:
        with suppress(LookupError, TypeError, ValueError):  # the tally names such an observation
            numbers = flatten(space, game.observation)
            found.update(numbers[numbers != np.rint(numbers)].tolist())

    with sandbox(subject.env, 0) as own:
        game = Game(own, subject.actions, Clock(time_limit(subject.env) or np.inf))
        for number in wander(game, steps):
            note(in_play)
            game.step(game.actions[number])
        for _ in range(resets if in_play else 0):  # steps of one size may only shift a start
            game.reset()
            note(at_starts)
    return len(in_play) > steps / 2 or len(at_starts) >= resets
