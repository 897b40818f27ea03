"""The general route to a grid: put a copy of the environment at each vertex, and step it."""

from collections.abc import Iterator
from contextlib import suppress
from functools import partial

import gymnasium as gym
import numpy as np

from qepi_envs.classic_control import find_builtin
from qepi_envs.diagnostics.assumed import Assumed, Built
from qepi_envs.diagnostics.findings import Finding, Refusal, refuse
from qepi_envs.diagnostics.grids import check_layout, play
from qepi_envs.diagnostics.replays import (
    check_memory,
    check_observation,
    check_replay,
    probes_alike,
)
from qepi_envs.errors import ModelError
from qepi_envs.extraction.framing import frame, whole_axes
from qepi_envs.extraction.grid import building
from qepi_envs.extraction.grid.extraction import Extraction
from qepi_envs.extraction.grid.finding import Bounds, Found
from qepi_envs.extraction.grid.layout import MAX_AXES, lay_out
from qepi_envs.extraction.grid.survey import MOST_NUMBERS, Survey
from qepi_envs.extraction.plan import Plan
from qepi_envs.extraction.subject import Subject
from qepi_envs.mdp.interface import Interface
from qepi_envs.mdp.readout import limits
from qepi_envs.options import Options
from qepi_envs.simulation.attributes import is_numeric
from qepi_envs.simulation.copying import CopyError, private_copy
from qepi_envs.simulation.game import sandbox
from qepi_envs.simulation.layers import refuse_layers
from qepi_envs.simulation.setting import Prober
from qepi_envs.simulation.state import Setter
from qepi_envs.simulation.stepping import raw_step

_MOST_AXES = 5  # unless a grid is asked for, or they are shown just as they are held


def plan(subject: Subject, unlisted: str = "") -> Plan:
    env, options = subject.env, subject.options
    refuse_layers(env)
    found, whole = Found.nothing(env), np.zeros((), bool)
    try:
        looked = _is_worth_a_look(subject)
    except ModelError as error:  # a wrapper may be used for play alone, so only its model fails
        with suppress(ValueError):
            return Plan.on_grid(env, options, partial(_fail, error), batched=False)
        raise
    if looked:
        if not options.set_state:
            found = subject.found
        if not options.to_state:
            refuse(_check_axes(subject, found))
            options = frame(subject, found, partial(_draft, subject, found))
        whole = whole_axes(subject, found) & (find_builtin(env) is None)
    builder = partial(build, subject, found, unlisted=unlisted)
    return Plan.on_grid(env, options, builder, batched=False, whole=whole)


def build(
    subject: Subject,
    found: Found,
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
        whole = found.verbatim and found.readout is None and bool(subject.survey.whole.all())
        findings += check_layout(interface.the_grid, whole and not interface.counts, None)
        return building.build(subject.env, interface, options, prober, assumed, played, findings)


def _fail(error: ModelError, *_: object) -> Built:
    raise error


def _is_worth_a_look(subject: Subject) -> bool:
    """Whether play may show more of the state than the options and the spaces do."""
    env, options = subject.env, subject.options
    ends, is_box = limits(env.observation_space), isinstance(env.observation_space, gym.spaces.Box)
    if options.set_state or options.to_state:
        return is_box and find_builtin(env) is None
    if ends is None or len(ends[0]) > MOST_NUMBERS:
        return False
    return not _shows_known_state(env, subject.survey)


def _shows_known_state(env: gym.Env, survey: Survey) -> bool:
    """Whether it is a built-in environment, and no wrapper has changed what that shows."""
    builtin, held = find_builtin(env), survey.held.get((0, "state"))
    if not builtin or env.observation_space.shape != env.unwrapped.observation_space.shape:
        return False
    shown = builtin.to_state(survey.seen) if builtin.to_state else survey.seen
    same_size = held is not None and held.shape == shown.shape
    return same_size and np.allclose(np.sin((shown - held) / 2), 0, atol=1e-4)


def _check_axes(subject: Subject, found: Found) -> Iterator[Finding]:
    """With many, that is the cause to name, whatever else stands in the way."""
    axes = (
        len(found.setter.whole) + len(found.unexplained) if found.setter else len(found.limits[0])
    )
    if (
        subject.options.grid is None
        and not subject.options.set_state
        and _MOST_AXES < axes <= MAX_AXES
    ):
        with suppress(CopyError):
            if found.verbatim and private_copy(subject.env):
                return
        yield Refusal.TOO_MANY_AXES(axes=axes)


def _draft(subject: Subject, found: Found, options: Options, bounds: Bounds) -> Built:
    whole = whole_axes(subject, found)
    interface = lay_out(subject.env, options.but(grid=None, bounds=bounds), False, whole)
    with sandbox(subject.env, options.seed, remake=False) as own:
        prober = _prober(own, found, interface, options)
        prober = prober.but(way=_quickest(prober).way.replace("reset", "carry on"))
        job = Extraction.of(prober, interface, options.but(samples=1, seed=0))
        store, notes = job.run(interface, options.executor)
    return Built(store, Assumed(noisy=notes.drew_noise))


def _prober(own: gym.Env, found: Found, interface: Interface, options: Options) -> Prober:
    """The state is set by the user's function, or where it was found, or else in `state`."""
    if setter := options.set_state or found.setter:
        return Prober(own, interface, setter)
    account = found.account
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
