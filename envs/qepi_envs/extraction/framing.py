"""What a probed grid covers, wherever the options leave that open."""

from collections.abc import Callable
from functools import partial

import numpy as np
from gymnasium import spaces

from qepi_envs.classic_control import find_builtin
from qepi_envs.diagnostics.assumed import Built
from qepi_envs.extraction.grid.bounds import choose_bounds, serve_as_well
from qepi_envs.extraction.grid.finding import Bounds, Found
from qepi_envs.extraction.subject import Subject
from qepi_envs.options import Options
from qepi_envs.simulation.state import Setter

Draft = Callable[[Options, Bounds], Built]

_VAST = (
    50  # times the reach of random play: such limits may only be a way to say that there are none
)


def frame(subject: Subject, found: Found, draft: Draft) -> Options:
    options, builtin = subject.options.but(to_state=found.readout), find_builtin(subject.env)
    known = builtin and Setter.of_state(len(builtin.axis_names)).sources
    if known and (found.setter is None or found.setter.sources == known):
        return options  # its own bounds serve
    if options.periodic is None and found.setter:
        options = options.but(periodic=[axis for axis, *_ in found.setter.periods])
    if options.bounds is not None:
        return options
    states = found.readout(subject.survey.seen) if found.readout else subject.survey.seen
    (low, high), whole = np.array(found.limits), whole_axes(subject, found)
    ticking = whole & subject.survey.ticking(found.readout)
    if ticking.any():  # no step is ever taken from the last tick
        low[ticking], high[ticking] = states.min(axis=0)[ticking], states.max(axis=0)[ticking]
    if found.is_indirect and len(low) > 2:  # with so few vertices an axis, none can go to waste
        loose = (high - low > 2 * np.ptp(states, axis=0)) & ~whole
        loose[list(options.periodic or ())] = False
        low[loose], high[loose] = -np.inf, np.inf
    drafts, final, tries = _sizes(subject, options, len(low), found.is_indirect)
    attempt = partial(draft, drafts)
    if np.isfinite([low, high]).all():
        reach = np.ptp(states, axis=0)
        vast = (reach > 0) & (high - low > _VAST * reach) & ~whole
        vast[list(options.periodic or ())] = False
        near = np.where(vast, [states.min(axis=0), states.max(axis=0)], [low, high])
        choice = (low, high), (near[0], near[1])
        if not vast.any() or serve_as_well(subject.env, subject.clock, *choice, attempt):
            return options.but(bounds=(low, high))
        low[vast], high[vast] = -np.inf, np.inf
    search = subject.env, subject.clock, (low, high), states, attempt, tries
    return final.but(bounds=tuple(np.clip(choose_bounds(*search), *found.limits)))


def whole_axes(subject: Subject, found: Found) -> np.ndarray:
    survey = subject.survey
    return found.setter.whole if found.setter else survey.whole & (np.ptp(survey.seen, axis=0) > 0)


def _sizes(
    subject: Subject, options: Options, axes: int, indirect: bool
) -> tuple[Options, Options, int]:
    """For the drafts that bounds are chosen by, and for the model; and the most drafts."""
    space = subject.env.action_space
    one_push = isinstance(space, spaces.Box) and space.low.size == 1 and options.actions is None
    levels = (5 if axes <= 3 else 3) if one_push else options.actions
    small = options.but(fineness="draft" if axes <= 2 else "coarse", actions=levels)
    if not indirect:  # much depends on where the vertices fall, so the best draft is the model
        return (options, options, 20) if axes <= 2 else (small, small, 20)
    finer = axes > 2 and options.fineness == "fine" and len(subject.actions) <= 5
    return small, options.but(fineness="finer") if finer else options, 6
