"""Verifies that setting a state and stepping does what the environment does in real episodes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qepi_envs.errors import ModelError
from qepi_envs.extraction.inference.state import InferredState
from qepi_envs.mdp.discretizer import GridDiscretizer
from qepi_envs.mdp.grid import Grid
from qepi_envs.simulation.dynamics import (
    Dynamics,
    HiddenState,
    Outcomes,
    outcomes_of,
)
from qepi_envs.simulation.runner import Step
from qepi_envs.simulation.simulator import Simulator, random_steps
from qepi_envs.simulation.state_access import StateAccess
from qepi_envs.simulation.stepped_dynamics import SteppedDynamics
from qepi_envs.simulation.traversal import as_numbers, is_numeric
from qepi_envs.simulation.wrappers import perhaps_in, wrapper_names

TOLERANCE = 1e-4  # as a share of an axis or of the rewards' scale; observations are float32
_ROUNDING = 3e-7  # of float32, with some room
_RANDOM_STATES = 240


class Mismatch(NamedTuple):
    """A real step, and what the model's dynamics made of it."""

    state: np.ndarray
    action: Any
    real: tuple[Any, ...]  # the next state, the reward, and whether it terminated
    modelled: tuple[Any, ...]

    def __str__(self) -> str:
        real, modelled = (
            f"{state} (reward {reward:g}, terminated {terminated})"
            for state, reward, terminated in (self.real, self.modelled)
        )
        return (
            f"from {self.state}, action {self.action} led to {real} in an episode, but to "
            f"{modelled} in the model."
        )


def random_states(grid: Grid, count: int) -> np.ndarray:
    return np.random.default_rng(0).uniform(grid.low, grid.high, (count, grid.ndim))


def agree(first: Dynamics, second: Dynamics, discretizer: GridDiscretizer, count: int) -> bool:
    """Whether two dynamics give the same outcomes from `count` random states."""
    actions = discretizer.actions
    batches = np.array_split(
        random_states(discretizer.grid, max(count, len(actions))), len(actions)
    )
    return not any(
        first(states, action).differ(second(states, action), discretizer.grid, 1e-6).any()
        for states, action in zip(batches, actions, strict=True)
    )


def find_mismatch(
    steps: Sequence[Step], discretizer: GridDiscretizer, replay: Callable[[np.ndarray], Outcomes]
) -> Mismatch | None:
    """A step that `replay` gets wrong beyond its own scatter. It takes the steps' states."""
    grid = discretizer.grid
    states = discretizer.points_of([step.observation for step in steps])
    real = outcomes_of(steps, discretizer)
    first = replay(states)
    second = replay(states)
    if first.differ(second, grid, TOLERANCE).any():  # noise that no seed controls

        def gaps(one: Outcomes, other: Outcomes) -> np.ndarray:
            distances = grid.distance(one.next_states, other.next_states)
            return np.array([distances, np.abs(one.rewards - other.rewards)])

        floor = TOLERANCE * np.array([1, np.abs(real.rewards).max()])
        if (np.median(gaps(real, first), 1) <= 2 * gaps(first, second).mean(1) + floor).all():
            return None
    wrong = real.differ(first, grid, TOLERANCE)
    # A rounded observation can fall on the other side of a threshold.
    rounding = _ROUNDING * np.maximum(np.abs(states), grid.span)
    for direction in np.concatenate([np.eye(grid.ndim), -np.eye(grid.ndim)]):
        if wrong.sum() > 1:
            wrong &= real.differ(replay(states + direction * rounding), grid, TOLERANCE)
    if wrong.sum() <= 1:
        return None
    row = int(np.argmax(wrong))
    happened, modelled = (tuple(column[row] for column in each) for each in (real, first))
    return Mismatch(states[row], steps[row].action, happened, modelled)


def state_attribute(
    simulator: Simulator, discretizer: GridDiscretizer, account: str
) -> StateAccess:
    """Access to `env.unwrapped.state`, for where nothing was inferred."""
    bare: Any = simulator.env.unwrapped
    grid = discretizer.grid
    simulator.step(simulator.legal_or_first(discretizer.actions[discretizer.idle_action]))
    example = getattr(bare, "state", ())
    if not is_numeric(example):
        raise _no_state(simulator, account)
    if as_numbers(example).size != grid.ndim:
        raise ModelError(
            f"env.unwrapped.state has {as_numbers(example).size} numbers, but the grid has "
            f"{grid.ndim} axes. Give GridMDPWrapper to_state(observations) and the state's bounds, "
            "or set_state(env, state)."
        )
    return StateAccess.of_state(grid.ndim, example, discretizer.is_integer)


def verify_observation(dynamics: SteppedDynamics, account: str) -> None:
    """Where `env.unwrapped.state` is set on trust, observations must map to that very state."""
    simulator = dynamics.simulator
    discretizer = dynamics.discretizer
    grid = discretizer.grid
    bare: Any = simulator.env.unwrapped
    idle = discretizer.actions[discretizer.idle_action]
    for state in random_states(grid, 32):
        simulator.reset()
        step = _step_from(dynamics, state, idle, noise=0)
        seen = outcomes_of([step], discretizer).next_states[0]
        real = as_numbers(bare.state)
        if grid.distance(seen, real) > TOLERANCE and not step.terminated:
            raise ModelError(
                f"The observation stands for state {seen} when env.unwrapped.state is {real}. "
                f"{account} Give GridMDPWrapper to_state(observations), to map one to the other, "
                "and the state's bounds. If the environment keeps its state elsewhere, give "
                "set_state."
            )


def within_real_episodes(dynamics: SteppedDynamics, steps: list[Step]) -> SteppedDynamics:
    """The same dynamics, told where real episodes go and whether masks can be asked for."""
    discretizer = dynamics.discretizer
    before = discretizer.points_of([step.observation for step in steps])
    after = discretizer.points_of([step.next_observation for step in steps])
    low = before.min(axis=0)
    high = before.max(axis=0)
    # An axis that counts the steps ends every episode when it reaches its bound.
    moves = after - before
    ends_low = (moves == -1).all(axis=0) & (after.min(axis=0) == discretizer.grid.low)
    ends_high = (moves == 1).all(axis=0) & (after.max(axis=0) == discretizer.grid.high)
    steppable = np.where(ends_low, low, -np.inf), np.where(ends_high, high, np.inf)
    return replace(
        dynamics, visited=(low, high), steppable=steppable, follows_masks=_masks_follow(dynamics)
    )


def _masks_follow(dynamics: SteppedDynamics) -> bool:
    """Whether setting a state gives the mask that it had in an episode. A stored mask does not."""
    simulator = dynamics.simulator
    if not simulator.masks.has_method:
        return False
    observations = []
    masks = []
    for step in random_steps(simulator, 200):
        if not (step.terminated or step.truncated):
            observations.append(step.next_observation)
            masks.append(list(simulator.legal_actions()))
    if not observations:
        return False
    simulator.reset()
    same = []
    for state, mask in zip(dynamics.discretizer.points_of(observations), masks, strict=True):
        dynamics.set_state(state)
        same.append(list(simulator.legal_actions()) == mask)
    return bool(np.mean(same) > 0.99)  # a rounded observation may lie across a mask's edge


def verify_replay(
    dynamics: SteppedDynamics, replays: list[tuple[Step, list[Any]]], inferred: InferredState
) -> None:
    """Refuse if setting the state has no effect, or if the state leaves something out."""
    simulator = dynamics.simulator
    discretizer = dynamics.discretizer
    steps = [step for step, _ in replays]

    def replay(states: np.ndarray) -> list[Step]:
        replayed = []
        for state, (step, generator_states) in zip(states, replays, strict=True):
            simulator.reset()
            dynamics.set_state(state)
            simulator.generators.set_states(generator_states)
            replayed.append(simulator.step(step.action))
        return replayed

    mismatch = find_mismatch(steps, discretizer, lambda s: outcomes_of(replay(s), discretizer))
    if mismatch and not simulator.generators.controlling(lambda: _has_effect(dynamics)):
        raise ModelError(
            f"Setting the state has no effect on the next step. {inferred.account} Give "
            "GridMDPWrapper a set_state(env, state) that writes where step reads, on env.unwrapped."
        )
    if inferred.unexplained:  # harmless only if they follow from the state that was found
        replayed = replay(discretizer.points_of([step.observation for step in steps]))
        real, shown = (
            discretizer.stack([step.next_observation for step in each]).reshape(len(steps), -1)
            for each in (steps, replayed)
        )
        wrong = (np.abs(shown - real) > 10 * TOLERANCE * np.ptp(real, axis=0))[
            :, inferred.unexplained
        ]
        if mismatch or wrong.any(axis=1).sum() > 1:
            raise _no_state(simulator, inferred.account)
    if mismatch:
        raise ModelError(
            f"Setting the state does not reproduce the environment: {mismatch} {inferred.account} "
            "Either set_state and to_state do not match, or steps depend on hidden state, such as "
            f"earlier actions or a goal drawn in reset{perhaps_in(wrapper_names(simulator.env))}. "
            "Make that part of the state. If observations are only noisy or rounded, learn on an "
            "environment that shows them exactly: predict takes either."
        )


def find_hidden_state(dynamics: SteppedDynamics) -> HiddenState | None:
    """Look all over the grid, where real episodes may never get, for what the state leaves out."""
    simulator = dynamics.simulator
    discretizer = dynamics.discretizer
    states = random_states(discretizer.grid, _RANDOM_STATES)

    def step_from(index: int, seed: int | None) -> Step:
        if seed is not None:
            simulator.generators.set_noise(seed)
            simulator.reset(seed)
        action = discretizer.actions[index % len(discretizer.actions)]
        return _step_from(dynamics, states[index], action, noise=index)

    first = []
    same_episode = []
    other_episode = []
    for index in range(len(states)):
        step = step_from(index, seed=index)
        first.append(step)
        same_episode.append(step if step.terminated or step.truncated else step_from(index, None))
        other_episode.append(step_from(index, seed=index + len(states)))

    def differ(steps: list[Step]) -> bool:
        usual, other = (outcomes_of(each, discretizer) for each in (first, steps))
        return bool(usual.differ(other, discretizer.grid, TOLERANCE).any())

    remembers = differ(same_episode)
    if not (remembers or differ(other_episode)):
        return None
    if differ([step_from(index, seed=index) for index in range(len(states))]):
        return None  # its noise is beyond any seed, and only whole episodes can tell more
    return HiddenState.REMEMBERED if remembers else HiddenState.DRAWN


def quickest(sure: SteppedDynamics) -> SteppedDynamics:
    """The same dynamics with no reset before each step, if that gives the same outcomes."""
    is_mujoco = isinstance(sure.access, StateAccess) and sure.access.mujoco_paths
    quick = replace(sure.fork(0), clearing="reset after an end" if is_mujoco else "snapshot")
    grid = sure.discretizer.grid
    actions = sure.discretizer.actions
    batches = np.array_split(random_states(grid, _RANDOM_STATES), min(len(actions), 8))

    for states, action in zip(batches, actions[:: max(1, len(actions) // 8)], strict=False):
        expected = with_common_noise(sure, states, action)
        if expected.differ(with_common_noise(quick, states, action), grid, TOLERANCE / 10).any():
            return sure
    return replace(sure, clearing=quick.clearing)


def with_common_noise(dynamics: SteppedDynamics, states: np.ndarray, action: Any) -> Outcomes:
    """Each row gets the noise of its own number, as far as a seed can set that."""
    generators = dynamics.simulator.generators
    return generators.controlling(lambda: dynamics(states, action, generators.set_noise))


def _has_effect(dynamics: SteppedDynamics) -> bool:
    """With the same noise and action, different states must not all lead to one observation."""
    discretizer = dynamics.discretizer
    states = random_states(discretizer.grid, 16)

    def after(state: np.ndarray, action: Any) -> Any:
        dynamics.simulator.reset(0)
        return _step_from(dynamics, state, action, noise=0).next_observation

    return any(
        np.ptp(discretizer.stack([after(state, action) for state in states]), axis=0).any()
        for action in discretizer.actions[[0, len(discretizer.actions) // 2, -1]]
    )


def _step_from(dynamics: SteppedDynamics, state: np.ndarray, action: Any, noise: int) -> Step:
    def step(valid: np.ndarray) -> Step:
        dynamics.set_state(valid)
        dynamics.simulator.generators.set_noise(noise)
        return dynamics.simulator.step(dynamics.legal(action))

    return dynamics.at_nearest_valid(state, step)


def _no_state(simulator: Simulator, account: str) -> ModelError:
    return ModelError(
        f"The state of {type(simulator.env.unwrapped).__name__} was not found, so it cannot be "
        f"set. {account} Give GridMDPWrapper set_state(env, state), with to_state and bounds if "
        "the observation is a function of the state, or a batched dynamics= function."
    )
