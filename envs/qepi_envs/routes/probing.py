"""The general route to a grid: put a copy of the environment at each vertex, and step it."""

from functools import partial

import gymnasium as gym
import numpy as np

from qepi_envs.builtin import find_builtin
from qepi_envs.errors import ModelError
from qepi_envs.gridding import building
from qepi_envs.gridding.bounds import choose_bounds
from qepi_envs.gridding.extraction import Extraction
from qepi_envs.gridding.finding import Bounds, Found
from qepi_envs.gridding.layout import MAX_OBSERVED, lay_out
from qepi_envs.gridding.survey import MOST_NUMBERS
from qepi_envs.handling.attributes import is_numeric
from qepi_envs.handling.copying import CopyError, private_copy
from qepi_envs.handling.game import sandbox
from qepi_envs.handling.layers import refuse_layers
from qepi_envs.handling.setting import Prober
from qepi_envs.handling.state import Setter
from qepi_envs.handling.stepping import raw_step
from qepi_envs.judging.assumed import Assumed, Built
from qepi_envs.judging.findings import Refusal, refuse
from qepi_envs.judging.grids import check_layout, play
from qepi_envs.judging.replays import check_memory, check_observation, check_replay, probes_alike
from qepi_envs.mdp.interface import Interface
from qepi_envs.mdp.readout import limits
from qepi_envs.options import Options
from qepi_envs.routes.plan import Plan
from qepi_envs.routes.subject import Subject

_MOST_AXES = 5  # unless a grid is asked for, or they are shown just as they are held


def plan(subject: Subject, unlisted: str = "") -> Plan:
    env, options = subject.env, subject.options
    refuse_layers(env)
    ends, builtin = limits(env.observation_space), find_builtin(env)
    is_box = isinstance(env.observation_space, gym.spaces.Box)
    hooked = options.set_state or options.to_state
    if ends is None or (len(ends[0]) > MOST_NUMBERS if not hooked else builtin or not is_box):
        return Plan.on_grid(env, options, partial(build, subject, None), batched=False)
    found = None if options.set_state or _shows_known_state(subject) else subject.found
    if found and not options.to_state:
        _refuse_too_many_axes(subject, found)
        options = _framed(subject, found)
    elif not (options.bounds or options.to_state or builtin):
        options = _bounded(subject, None, options, ends)
    whole = subject.survey.whole & (np.ptp(subject.survey.seen, axis=0) > 0)
    if found and found.setter:
        whole = found.setter.whole
    builder = partial(build, subject, found, unlisted=unlisted)
    return Plan.on_grid(env, options, builder, batched=False, whole=not builtin and whole)


def build(
    subject: Subject,
    found: Found | None,
    interface: Interface,
    options: Options,
    unlisted: str = "",
) -> Built:
    with sandbox(subject.env, options.seed, remake=False) as own:
        prober = _prober(own, found, interface, options)
        played = prober.noise.steadily(lambda: play(own, prober.noise, interface, subject.clock))
        refuse(check_replay(prober, played, found))
        findings = prober.noise.steadily(lambda: [*check_memory(prober)])
        assumed = Assumed(subject.clock, hidden_state=bool(findings), unlisted=unlisted)
        if not findings:
            prober = _quickest(prober)
        whole = bool(found and found.readout is None and subject.survey.whole.all())
        findings += check_layout(interface.the_grid, whole and not interface.counts, None)
        return building.build(subject.env, interface, options, prober, assumed, played, findings)


def _shows_known_state(subject: Subject) -> bool:
    """Whether it is a built-in environment, and no wrapper has changed what that shows."""
    builtin, env, survey = find_builtin(subject.env), subject.env, subject.survey
    if builtin is None or env.observation_space.shape != env.unwrapped.observation_space.shape:
        return False
    held = survey.held.get((0, "state"))
    try:
        shown = builtin.to_state(survey.seen) if builtin.to_state else survey.seen
        return held is not None and np.allclose(np.sin((shown - held) / 2), 0, atol=1e-4)
    except (LookupError, ValueError):
        return False


def _refuse_too_many_axes(subject: Subject, found: Found) -> None:
    axes = (
        len(found.setter.whole) + len(found.unexplained) if found.setter else len(found.limits[0])
    )
    if subject.options.grid is None and _MOST_AXES < axes <= MAX_OBSERVED + 2:
        try:
            private_copy(subject.env)
            is_plain = found.setter is not None and found.verbatim
        except CopyError:
            is_plain = False
        refuse([] if is_plain else [Refusal.TOO_MANY_AXES(axes=axes)])


def _framed(subject: Subject, found: Found) -> Options:
    """The options, with whatever they leave open taken from the state that was found."""
    options, builtin = subject.options, find_builtin(subject.env)
    if found.setter is None:
        return _bounded(subject, found, options, found.limits)
    options = options.but(to_state=found.readout)
    if builtin and found.setter.sources == Setter.of_state(len(builtin.axis_names)).sources:
        return options
    if options.periodic is None:
        options = options.but(periodic=[axis for axis, *_ in found.setter.periods])
    return _bounded(subject, found, options, found.limits)


def _bounded(subject: Subject, found: Found | None, options: Options, ends: Bounds) -> Options:
    if options.bounds is not None:
        return options
    (low, high), seen = np.array(ends), subject.survey.seen
    readout = found and found.readout
    states = readout(seen) if readout else seen
    if (clock := subject.survey.clock) is not None:  # no step is ever taken from the last tick
        ticks = [bool(axis.rows[0][clock]) for axis in readout.axes] if readout else clock
        low[ticks], high[ticks] = states[:, ticks].min(), states[:, ticks].max()
    indirect = bool(found and readout and not found.verbatim)
    if indirect and len(low) > 2:  # with so few vertices an axis, none can go on unused range
        loose = (high - low > 2 * np.ptp(states, axis=0)) & ~found.setter.whole  # type: ignore[union-attr]
        loose[list(options.periodic or ())] = False
        low[loose], high[loose] = -np.inf, np.inf
    if np.isfinite([low, high]).all():
        return options.but(bounds=(low, high))
    drafts = _for_drafts(subject.env.action_space, options, len(low), indirect)
    draft = partial(_draft, subject, found, drafts)
    bounds = choose_bounds(
        subject.env, subject.clock, (low, high), states, draft, 6 if indirect else 20
    )
    if not indirect:  # on a coarse grid much depends on where the vertices fall, so it is kept
        options = drafts
    elif len(low) > 2 and options.fineness == "fine" and len(subject.actions) <= 5:
        options = options.but(fineness="finer")
    return options.but(bounds=tuple(np.clip(bounds, *ends)))


def _for_drafts(space: gym.Space, options: Options, axes: int, indirect: bool) -> Options:
    """Several models are built to choose from, so each is kept small."""
    if axes <= 2 and not indirect:
        return options
    one_push = isinstance(space, gym.spaces.Box) and space.low.size == 1
    levels = (5 if axes <= 3 else 3) if one_push and options.actions is None else options.actions
    fineness = "draft" if axes <= 2 else "coarse"
    return options.but(fineness=fineness, actions=levels)


def _draft(subject: Subject, found: Found | None, options: Options, bounds: Bounds) -> Built:
    whole = found.setter.whole if found and found.setter else subject.survey.whole
    interface = lay_out(subject.env, options.but(grid=None, bounds=bounds), False, whole)
    with sandbox(subject.env, options.seed, remake=False) as own:
        prober = _prober(own, found, interface, options)
        prober = prober.but(way=_quickest(prober).way.replace("reset", "carry on"))
        job = Extraction.of(prober, interface, options.but(samples=1, seed=0))
        store, notes = job.run(interface, options.executor)
    return Built(store, Assumed(noisy=notes.drew_noise))


def _prober(own: gym.Env, found: Found | None, interface: Interface, options: Options) -> Prober:
    """The state is set by the user's function, or where it was found, or else in `state`."""
    if setter := options.set_state or (found and found.setter):
        return Prober(own, interface, setter)
    account = found.account if found else ""
    raw_step(own, interface.actions[interface.idle_action])
    if not is_numeric(example := getattr(own.unwrapped, "state", ())):
        raise ModelError(str(Refusal.NO_STATE(name=type(own.unwrapped).__name__, account=account)))
    prober = Prober(own, interface, Setter.of_state(np.size(example), example, interface.counts))
    refuse(check_observation(prober, account))
    return prober


def _quickest(sure: Prober) -> Prober:
    is_simulated = isinstance(sure.setter, Setter) and sure.setter.simulated
    quick = sure.fresh(0).but(way="carry on" if is_simulated else "rewind")
    return sure.but(way=quick.way) if probes_alike(quick, sure) else sure
