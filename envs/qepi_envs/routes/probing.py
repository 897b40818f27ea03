"""The general route to a grid: put a copy of the environment at each vertex, and step it."""

from typing import Any

import gymnasium as gym
import numpy as np

from qepi_envs.builtin import find_builtin
from qepi_envs.errors import ModelError, warn_of_model
from qepi_envs.gridding import building
from qepi_envs.gridding.bounds import Bounds, choose_bounds, open_ends
from qepi_envs.gridding.comparing import (
    PLAYED_STEPS,
    TOLERANCE,
    Play,
    check_starts,
    differ,
    first_fault,
    play,
    random_states,
)
from qepi_envs.gridding.extraction import Extraction
from qepi_envs.gridding.layout import lay_out
from qepi_envs.gridding.survey import Survey, survey
from qepi_envs.handling.copying import private_copy
from qepi_envs.handling.layers import refuse_layers, suspects
from qepi_envs.handling.setting import Prober
from qepi_envs.handling.snapshots import own_global_noise
from qepi_envs.handling.state import own_state
from qepi_envs.handling.stepping import FullStep, reset, step, step_in_full
from qepi_envs.mdp.grid import Grid
from qepi_envs.mdp.interface import Interface, Outcomes
from qepi_envs.mdp.store import Store
from qepi_envs.options import Options
from qepi_envs.routes.plan import Plan


def plan(env: gym.Env, options: Options) -> Plan:
    refuse_layers(env)
    space = env.observation_space
    if find_builtin(env) or not isinstance(space, gym.spaces.Box):
        return Plan.on_grid(env, options, build, batched=False)
    unbounded = any(ends.any() for ends in open_ends(space.low, space.high))
    unbounded &= options.bounds is None and options.to_state is None
    if not unbounded:
        lay_out(env, options, batched=False)  # bad options are refused before any play
    try:
        found = survey(env, options)
    except ModelError:
        if unbounded:
            raise
        return Plan.on_grid(env, options, build, batched=False)  # it fails if the model is used
    if unbounded:
        options = _with_bounds(env, options, found)
    elif found.clock is not None and options.bounds is None and options.to_state is None:
        low, high = space.low.astype(float).ravel(), space.high.astype(float).ravel()
        times = found.states[:, found.clock]  # no step is ever taken from the last tick
        low[found.clock], high[found.clock] = times.min(), times.max()
        options = options.but(bounds=(low, high))
    moving = found.whole & (np.ptp(found.states, axis=0) > 0)
    whole = moving if found.setter is None or found.whole.all() else moving | found.setter.whole
    return Plan.on_grid(env, options, build, batched=False, whole=whole)


def build(env: gym.Env, interface: Interface, options: Options) -> Store:
    grid, found = interface.the_grid, None if find_builtin(env) else survey(env, options)
    prober = _prober(env, interface, options, found)
    building.check_copy(prober.env, interface, whole=bool(found and found.whole.all()))
    with own_global_noise(options.seed):
        if prober.set_state is None and prober.setter is None:
            _check_observation(prober, grid)
        played = play(prober.env, interface)
        _check_replay(prober, grid, played)
        _check_everywhere(prober, grid)
        check_starts(grid, played)
        return building.build(env, interface, options, prober, played)


def _prober(env: gym.Env, interface: Interface, options: Options, found: Survey | None) -> Prober:
    setter, clocked = (found.setter, found.clock is not None) if found else (None, False)
    return Prober(private_copy(env), interface, options.set_state, setter, clocked)


def _with_bounds(env: gym.Env, options: Options, found: Survey) -> Options:
    """Several models are built to choose from, so with many axes each is kept small."""
    if found.states.shape[1] > 2:
        one_push = isinstance(env.action_space, gym.spaces.Box) and env.action_space.low.size == 1
        few = 5 if found.states.shape[1] == 3 else 3
        levels = few if one_push and options.actions is None else options.actions
        options = options.but(fineness="coarse", actions=levels)

    def model(bounds: Bounds) -> Store:
        interface = lay_out(env, options.but(grid=None, bounds=bounds), False, found.whole)
        prober = _prober(env, interface, options, found)
        prober.hasty = True
        if prober.set_state is None and prober.setter is None:
            _check_observation(prober, interface.the_grid)
        job = Extraction(
            prober, interface.the_grid, interface.actions, options.hopping, 1, 0, False, False
        )
        store, notes = job.run(interface, options.executor)
        store.noisy = notes.drew_noise
        return store

    with own_global_noise(options.seed):
        return options.but(bounds=choose_bounds(env, found.states, model))


def _check_observation(prober: Prober, grid: Grid) -> None:
    """Where probes set `env.unwrapped.state`, observations must map to that very state."""
    env, interface = prober.env, prober.interface
    env.reset(seed=0)
    if own_state(env).size != grid.ndim:
        raise ModelError(
            f"env.unwrapped.state has {own_state(env).size} numbers, but the grid has {grid.ndim} "
            "axes. Give GridMDPWrapper to_state(observations) and the state's bounds, or "
            "set_state(env, state)."
        )
    for state in random_states(grid, 32):
        reset(env)
        prober.place(state)
        observation, _, terminated = step(env, interface.actions[interface.idle_action], state)
        seen, real = interface.states(observation[None])[0], own_state(env)
        if grid.distance(seen, real) > TOLERANCE and not terminated:
            raise ModelError(
                f"The observation stands for state {seen} when env.unwrapped.state is {real}. "
                "Give GridMDPWrapper to_state(observations), to map one to the other, and the "
                "state's bounds. If the environment keeps its state elsewhere, give set_state."
            )


def _check_replay(prober: Prober, grid: Grid, played: Play) -> None:
    """Setting a state and stepping must repeat what the environment did when it got there itself.

    This fails if setting the state has no effect, or if the state leaves something out.
    """

    def replay() -> Outcomes:
        rows = []
        for index, (state, action) in enumerate(zip(played.states, played.actions, strict=True)):
            reset(prober.env)
            rows.append(_seeded_step(prober, state, action, index))
        return _outcomes(prober, rows)

    _check_effect(prober, grid)
    fault = first_fault(grid, played, replay(), replay())
    if fault:
        raise ModelError(
            f"Setting the state does not reproduce the environment: {fault} Either set_state and "
            "to_state do not match, or steps depend on hidden state, such as earlier actions or "
            f"a goal drawn in reset{suspects(prober.env)}. Make that part of the state. Return a "
            "limit on steps as truncated, not as terminated."
        )


def _check_everywhere(prober: Prober, grid: Grid) -> None:
    """Look all over the grid, where ordinary play may never get, for what the state leaves out."""
    env, actions = prober.env, prober.interface.actions
    states = random_states(grid, PLAYED_STEPS)

    def probe(index: int, reset_seed: int | None) -> FullStep:
        if reset_seed is not None:
            reset(env, reset_seed)
        return _seeded_step(prober, states[index], actions[index % len(actions)], index)

    first, same_episode, other_episode = [], [], []
    for index in range(len(states)):
        first.append(probe(index, index))
        same_episode.append(first[-1] if any(first[-1][2:]) else probe(index, None))
        other_episode.append(probe(index, index + len(states)))
    found = _outcomes(prober, first)
    if differ(grid, found, _outcomes(prober, same_episode), TOLERANCE).any():
        warn_of_model(
            "The same step, with env.np_random seeded alike, gave two results. If the environment "
            f"remembers something, such as a bonus already taken{suspects(env)}, make that part "
            "of the state. If "
            "its noise comes from another generator, use self.np_random: otherwise seeds may not "
            "repeat, and hidden state cannot be told from noise."
        )
    elif differ(grid, found, _outcomes(prober, other_episode), TOLERANCE).any():
        warn_of_model(
            "Steps depend on something that reset draws, such as a goal, and that the state leaves "
            "out. The model can only average over this hidden state. Make it part of the state."
        )
    for state, (*_, terminated, truncated) in zip(states, first, strict=True):
        if truncated and not (terminated or prober.clocked):
            warn_of_model(
                f"A first step from {state} is truncated. The model takes truncation for a time "
                "limit and plans past it. Return a goal or a failure as terminated."
            )
            break


def _seeded_step(prober: Prober, state: np.ndarray, action: Any, seed: int) -> FullStep:
    prober.place(state)
    prober.env.np_random = np.random.default_rng(seed)
    return step_in_full(prober.env, action, state)


def _outcomes(prober: Prober, rows: list[FullStep]) -> Outcomes:
    after, rewards, ends, _ = map(np.array, zip(*rows, strict=True))
    return prober.interface.states(after), rewards, ends


def _check_effect(prober: Prober, grid: Grid) -> None:
    """With the same noise, different states must not all lead to the same observation."""
    seen = []
    for state in random_states(grid, 16):
        prober.env.reset(seed=0)
        prober.place(state)
        seen.append(step(prober.env, prober.interface.actions[0], state)[0])
    if np.ptp(seen, axis=0).max() == 0:
        raise ModelError(
            "Setting the state has no effect on the next step. Give GridMDPWrapper a "
            "set_state(env, state) that writes where step reads, on env.unwrapped."
        )
