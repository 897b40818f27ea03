"""Tests of what a model assumes, made on a copy of the environment before anything is built."""

import inspect
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

from qepi_envs.errors import ModelError, warn_of_model
from qepi_envs.grid import Grid
from qepi_envs.grid_mdp import ENDED, GridMDP
from qepi_envs.interface import Interface
from qepi_envs.probing import (
    Dynamics,
    FullStep,
    Outcomes,
    Prober,
    call_dynamics,
    own_state,
    step,
    step_in_full,
)

TOLERANCE = 1e-4  # as a share of an axis or of the rewards' scale; observations are float32
_PLAYED_STEPS = 240
_EPISODE_STEPS = 60


class Play(NamedTuple):
    """Steps of ordinary episodes. Step i drew its noise from a generator seeded with i."""

    states: np.ndarray
    actions: np.ndarray
    outcomes: Outcomes


def random_states(grid: Grid, count: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(grid.low, grid.high, (count, grid.ndim))


def differ(grid: Grid, first: Outcomes, second: Outcomes, tolerance: float) -> np.ndarray:
    """Which rows of two sets of outcomes disagree. Where an episode ends is of no account."""
    moved = (grid.distance(first[0], second[0]) > tolerance) & ~first[2]
    paid = np.abs(first[1] - second[1]) > tolerance * np.abs(first[1]).max()
    return moved | paid | (first[2] != second[2])


def same_dynamics(first: Dynamics, second: Dynamics, grid: Grid, actions: np.ndarray) -> bool:
    batches = np.array_split(random_states(grid, max(192, len(actions))), len(actions))
    for states, action in zip(batches, actions, strict=True):
        outcomes = (call_dynamics(dynamics, states, action) for dynamics in (first, second))
        if differ(grid, next(outcomes), next(outcomes), 1e-6).any():
            return False
    return True


def is_noisy(dynamics: Dynamics, grid: Grid, actions: np.ndarray) -> bool:
    return not same_dynamics(dynamics, dynamics, grid, actions)


def check_reset(env: gym.Env) -> None:
    takes = inspect.signature(env.unwrapped.reset).parameters
    seeded = "seed" in takes or any(each.kind is each.VAR_KEYWORD for each in takes.values())
    result = env.reset(seed=0) if seeded else None
    if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], dict)):
        raise ModelError(
            "reset must be Gymnasium's: reset(self, *, seed=None, options=None), returning "
            "(observation, info)."
        )


def check_observation(prober: Prober, grid: Grid) -> None:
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
        env.reset()
        prober.place(state)
        observation, _, terminated = step(env, interface.actions[interface.idle_action])
        seen, real = interface.states(observation[None])[0], own_state(env)
        if grid.distance(seen, real) > TOLERANCE and not terminated:
            raise ModelError(
                f"The observation stands for state {seen} when env.unwrapped.state is {real}. "
                "Give GridMDPWrapper to_state(observations), to map one to the other, and the "
                "state's bounds. If the environment keeps its state elsewhere, give set_state."
            )


def play(env: gym.Env, interface: Interface) -> Play:
    """Play random actions from ordinary resets, setting no state."""
    rng = np.random.default_rng(0)
    rows = []
    steps_left = 0
    for index in range(_PLAYED_STEPS):
        if not steps_left:
            observation = np.array(env.reset(seed=index)[0], dtype=float)
            steps_left = _EPISODE_STEPS
        action = interface.actions[rng.integers(len(interface.actions))]
        env.np_random = np.random.default_rng(index)
        successor, reward, terminated = step(env, action)
        rows.append((observation, action, successor, reward, terminated))
        observation, steps_left = successor, 0 if terminated else steps_left - 1
    before, actions, after, rewards, ends = map(np.array, zip(*rows, strict=True))
    return Play(interface.states(before), actions, (interface.states(after), rewards, ends))


def check_replay(prober: Prober, grid: Grid, played: Play) -> None:
    """Setting a state and stepping must repeat what the environment did when it got there itself.

    This fails if setting the state has no effect, or if the state leaves something out.
    """

    def replay() -> Outcomes:
        rows = []
        for index, (state, action) in enumerate(zip(played.states, played.actions, strict=True)):
            prober.env.reset()
            rows.append(_seeded_step(prober, state, action, index))
        return _outcomes(prober, rows)

    _check_effect(prober, grid)
    fault = _first_fault(grid, played, replay(), replay())
    if fault:
        raise ModelError(
            f"Setting the state does not reproduce the environment: {fault} Either set_state and "
            "to_state do not match, or steps depend on something that the state leaves out, such "
            "as earlier actions or a goal drawn in reset. Make that part of the state. Return a "
            "limit on steps as truncated, not as terminated."
        )


def check_everywhere(prober: Prober, grid: Grid) -> None:
    """Look all over the grid, where ordinary play may never get, for what the state leaves out."""
    env, actions = prober.env, prober.interface.actions
    states = random_states(grid, _PLAYED_STEPS)

    def probe(index: int, reset_seed: int | None) -> FullStep:
        if reset_seed is not None:
            env.reset(seed=reset_seed)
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
            "remembers something, such as a bonus already taken, make that part of the state. If "
            "its noise comes from another generator, use self.np_random: otherwise seeds may not "
            "repeat, and hidden state cannot be told from noise."
        )
    elif differ(grid, found, _outcomes(prober, other_episode), TOLERANCE).any():
        warn_of_model(
            "Steps depend on something that reset draws, such as a goal, and that the state leaves "
            "out. The model can only average over it. Make it part of the state."
        )
    for state, (*_, terminated, truncated) in zip(states, first, strict=True):
        if truncated and not terminated:
            warn_of_model(
                f"A first step from {state} is truncated. The model takes truncation for a time "
                "limit and plans past it. Return a goal or a failure as terminated."
            )
            break


def check_whole_numbers(grid: Grid) -> None:
    if not np.array_equal(grid.span + 1, grid.shape):
        warn_of_model(
            f"Observations are whole numbers, and a {grid} grid does not have one vertex for each, "
            f"so the model may miss a goal. Use grid={tuple(int(n) + 1 for n in grid.span)}."
        )


def check_purpose(mdp: GridMDP) -> None:
    if mdp.rewards.min() == mdp.rewards.max() and mdp._corners.max() < ENDED:
        warn_of_model(
            f"On the {mdp.grid} grid every step pays {mdp.rewards.min():g} and none terminates, so "
            "all policies are equal. Choose a grid and bounds with vertices that reach the goal."
        )


def check_dynamics(dynamics: Dynamics, grid: Grid, played: Play, noisy: bool) -> None:
    """The user's own model may differ on purpose, so a difference is only a warning."""

    def replay() -> Outcomes:
        pairs = zip(played.states, played.actions, strict=True)
        rows = [call_dynamics(dynamics, state[None], action) for state, action in pairs]
        successors, rewards, ends = map(np.concatenate, zip(*rows, strict=True))
        return successors, rewards, ends

    first = replay()
    fault = _first_fault(grid, played, first, replay() if noisy else first)
    if fault:
        warn_of_model(f"dynamics differs from the environment, and the model follows it: {fault}")


def check_starts(grid: Grid, played: Play) -> None:
    if grid.outside(played.states[:1])[0]:
        warn_of_model(
            f"An episode starts at {played.states[0]}, outside the grid, which runs from "
            f"{grid.low} to {grid.high}. Widen bounds."
        )


def check_periodic(dynamics: Dynamics, grid: Grid, action: Any) -> None:
    """For noiseless dynamics: both ends of a periodic axis must behave as one point."""
    for axis in grid.periodic:
        low, high = random_states(grid, 32), random_states(grid, 32)
        low[:, axis], high[:, axis] = grid.low[axis], grid.high[axis]
        ends = (call_dynamics(dynamics, states, action) for states in (low, high))
        if differ(grid, next(ends), next(ends), 100 * TOLERANCE).mean() > 0.25:
            warn_of_model(
                f"Axis {axis} is listed in periodic, but the environment behaves differently at "
                f"{grid.low[axis]:g} and {grid.high[axis]:g}. Its bounds must span one period."
            )


def _seeded_step(prober: Prober, state: np.ndarray, action: Any, seed: int) -> FullStep:
    prober.place(state)
    prober.env.np_random = np.random.default_rng(seed)
    return step_in_full(prober.env, action)


def _outcomes(prober: Prober, rows: list[FullStep]) -> Outcomes:
    after, rewards, ends, _ = map(np.array, zip(*rows, strict=True))
    return prober.interface.states(after), rewards, ends


def _check_effect(prober: Prober, grid: Grid) -> None:
    """With the same noise, different states must not all lead to the same observation."""
    seen = []
    for state in random_states(grid, 16):
        prober.env.reset(seed=0)
        prober.place(state)
        seen.append(step(prober.env, prober.interface.actions[0])[0])
    if np.ptp(seen, axis=0).max() == 0:
        raise ModelError(
            "Setting the state has no effect on the next step. Give GridMDPWrapper a "
            "set_state(env, state) that writes where step reads, on env.unwrapped."
        )


def _first_fault(grid: Grid, played: Play, first: Outcomes, second: Outcomes) -> str | None:
    """Describe a step that two replays got wrong, beyond what their own scatter explains."""
    real = played.outcomes
    wrong = differ(grid, real, first, TOLERANCE)
    if differ(grid, first, second, TOLERANCE).any():  # noise that np_random does not control

        def gaps(one: Outcomes, other: Outcomes) -> np.ndarray:
            return np.median([grid.distance(one[0], other[0]), np.abs(one[1] - other[1])], axis=1)

        floor = TOLERANCE * np.array([1, np.abs(real[1]).max()])
        scatter = np.mean([grid.distance(first[0], second[0]), np.abs(first[1] - second[1])], 1)
        if (gaps(real, first) <= 2 * scatter + floor).all():
            return None
    if wrong.sum() <= 1:  # a rounded observation can fall on the other side of a threshold
        return None
    row = int(np.argmax(wrong))
    was, got = (
        f"{o[0][row]} (reward {o[1][row]:g}, terminated {o[2][row]})" for o in (real, first)
    )
    return (
        f"from {played.states[row]}, action {played.actions[row]} led to {was} in an episode, "
        f"but to {got} in the model."
    )
