"""The grid builder: it lays out a grid at once, and fills it when the model is first needed."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial

import gymnasium as gym
import numpy as np

from qepi_envs.classic_control import BuiltIn, find_builtin
from qepi_envs.errors import ModelError, TooLargeError, require_memory
from qepi_envs.extraction.grid.bounds import choose_bounds
from qepi_envs.extraction.grid.layout import MAX_AXES, integer_axes, lay_out
from qepi_envs.extraction.grid.sampling import LEAST_SAMPLES, sample_transitions
from qepi_envs.extraction.grid.transitions import Transitions
from qepi_envs.extraction.grid.verification import (
    agree,
    find_hidden_state,
    quickest,
    state_attribute,
    verify_observation,
    verify_replay,
    within_real_episodes,
)
from qepi_envs.extraction.inference.state import InferredState
from qepi_envs.extraction.model import Model
from qepi_envs.extraction.source import MOST_INFERRED_NUMBERS, Source
from qepi_envs.mdp.discretizer import GridDiscretizer
from qepi_envs.mdp.grid_store import model_bytes
from qepi_envs.mdp.observations import Bounds, flat_bounds
from qepi_envs.mdp.store import ENDED, Store
from qepi_envs.options import Options
from qepi_envs.simulation.copying import CopyError, private_copy
from qepi_envs.simulation.dynamics import Dynamics, Physics, UserDynamics
from qepi_envs.simulation.runner import Step
from qepi_envs.simulation.simulator import Simulator, TimeLimits
from qepi_envs.simulation.state_access import StateAccess
from qepi_envs.simulation.stepped_dynamics import SteppedDynamics
from qepi_envs.simulation.wrappers import is_stock, refuse_layers

_MOST_INFERRED_AXES = 5  # unless the user passed `grid`, or the observation equals the state
_QUICK_LOOK = 192  # transitions that are taken twice, to see whether they are noisy


def has_physics(source: Source) -> bool:
    """Whether our own equations may stand for the environment, as Gymnasium ships it."""
    options = source.options
    has_hooks = options.dynamics or options.set_state or options.to_state
    return not has_hooks and find_builtin(source.env) is not None and is_stock(source.env)


class GridBuilder:
    """Making one chooses the grid. Then `build` fills it, within a `with builder.dynamics()`.

    Attributes:
        options: The source's, with those filled in that were inferred or searched for.
        discretizer: The grid and the actions.
        is_vectorised: Whether batched dynamics are expected to stand in for real steps.
        bytes_needed: The memory that the model will take.
    """

    def __init__(self, source: Source, enumeration_limit: str = "") -> None:
        env = source.env
        refuse_layers(env)
        self.source = source
        self.options = source.options
        self._enumeration_limit = enumeration_limit
        self._state = InferredState.nothing(env)
        self._fault: ModelError | None = None
        self.is_vectorised = bool(self.options.dynamics) or has_physics(source)
        integer = np.zeros((), bool) if self.is_vectorised else self._infer_state()
        try:
            self.discretizer = lay_out(env, self.options, self.is_vectorised, integer)
            self.bytes_needed = _require_room(self.discretizer, self.options.samples)
        except ValueError:
            if self._fault is None:
                raise
            raise self._fault from self._fault.__cause__

    def _infer_state(self) -> np.ndarray:
        """Fill in the options that follow from the state. Returns which axes hold integers."""
        source = self.source
        try:
            if not _needs_inference(source):
                return np.zeros((), bool)
        except ModelError as error:  # a wrapper may serve for rollouts alone, so only builds fail
            self._fault = error
            return np.zeros((), bool)
        if not self.options.set_state:
            self._state = source.state()
        if not self.options.to_state:
            self._refuse_many_axes()
            self.options = choose_bounds(source, self._state, self._draft)
        return integer_axes(source, self._state) & (find_builtin(source.env) is None)

    def _refuse_many_axes(self) -> None:
        """Too many axes are reported before any other fault, since no fix for that would help."""
        state = self._state
        found = len(state.bounds[0])
        axes = found + len(state.unexplained)
        if axes <= _MOST_INFERRED_AXES or self.options.grid is not None or self.options.set_state:
            return
        with suppress(CopyError):
            if state.verbatim and axes <= MAX_AXES and private_copy(self.source.env):
                return
        # Earlier releases took any state that a grid can cover, if the observation was wide.
        most = MAX_AXES if axes > MAX_AXES else _MOST_INFERRED_AXES
        if found <= most and self._others_follow_from_state():
            return
        raise ModelError(
            f"The state has {axes} axes, which is too many to plan on: the work multiplies with "
            "each, and about four is the most that a grid covers well. Give GridMDPWrapper fewer, "
            "with to_state, bounds and either set_state or dynamics."
        )

    def _others_follow_from_state(self) -> bool:
        """Whether the observed numbers that no attribute holds are functions of the state."""
        state = self._state
        assert state.state_map is not None
        seen = state.state_map(self.source.observed().before)
        visited = seen.min(axis=0), seen.max(axis=0) + (np.ptp(seen, axis=0) == 0)
        bounds = np.where(np.isfinite(state.bounds), state.bounds, visited)
        options = replace(self.options, to_state=state.state_map)
        with suppress(ValueError), self._draft_dynamics(options, (*bounds,)) as dynamics:
            verify_replay(dynamics, self.source.replays(), state)
            return True
        return False

    def has_integer_states(self) -> bool:
        """Whether observations are integer coordinates, in whatever type."""
        shows_state = self._state.verbatim and self._state.state_map is None
        shows_integers = shows_state and self.source.observed().integer.all()
        return bool(self.discretizer.is_integer or shows_integers)

    def real_steps(self) -> list[Step]:
        """Steps of ordinary episodes, where the environment can be copied."""
        with suppress(CopyError):  # the very case that dynamics= is for
            return [step for step, _ in self.source.replays()]
        return []

    @contextmanager
    def dynamics(self) -> Iterator[Dynamics]:
        """The user's function, or built-in physics if real steps agree with it, or real steps."""
        if self._fault is not None:
            raise self._fault
        if self.options.dynamics:
            yield UserDynamics(self.options.dynamics)
            return
        with self.source.simulator(self.options.seed, may_remake=False) as simulator:
            yield self._physics(simulator) or self._verified_steps(simulator)

    def _physics(self, simulator: Simulator) -> Physics | None:
        builtin = find_builtin(self.source.env)
        if builtin is None or not has_physics(self.source):
            return None
        physics = Physics(partial(builtin.physics, simulator.env.unwrapped))
        access = StateAccess.of_state(self.discretizer.grid.ndim)
        real = SteppedDynamics(simulator, self.discretizer, access, clearing="snapshot")
        return physics if agree(real, physics, self.discretizer, _QUICK_LOOK) else None

    def _verified_steps(self, simulator: Simulator) -> SteppedDynamics:
        dynamics = self._stepped(simulator, self.discretizer)
        verify_replay(dynamics, self.source.replays(), self._state)
        hidden_state = simulator.generators.controlling(lambda: find_hidden_state(dynamics))
        return replace(dynamics, hidden_state=hidden_state) if hidden_state else quickest(dynamics)

    def _stepped(self, simulator: Simulator, discretizer: GridDiscretizer) -> SteppedDynamics:
        """The state is set by the user's function, or where it was found, or else in `state`."""
        known = self.options.set_state or self._state.access
        access = known or state_attribute(simulator, discretizer, self._state.account)
        dynamics = SteppedDynamics(simulator, discretizer, access)
        dynamics = within_real_episodes(dynamics, self.source.rollout().steps)
        if not known:
            verify_observation(dynamics, self._state.account)
        return dynamics

    def _draft(self, options: Options, bounds: Bounds) -> Model:
        """A quick model with no verification, by which bounds are compared."""
        with self._draft_dynamics(options, bounds) as sure:
            dynamics = quickest(sure)
            if dynamics.clearing == "reset":
                dynamics.clearing = "reset after an end"
            once = replace(options, samples=1, seed=0)
            filled = Transitions(dynamics, dynamics.discretizer, once).fill()
        return Model(filled.store, noisy=filled.drew_noise)

    @contextmanager
    def _draft_dynamics(self, options: Options, bounds: Bounds) -> Iterator[SteppedDynamics]:
        options = replace(options, grid=None, bounds=bounds)
        integer = integer_axes(self.source, self._state)
        discretizer = lay_out(self.source.env, options, is_vectorised=False, integer=integer)
        with self.source.simulator(options.seed, may_remake=False) as simulator:
            yield self._stepped(simulator, discretizer)

    def build(self, dynamics: Dynamics, discretizer: GridDiscretizer | None = None) -> Model:
        """Fill the grid. Another `discretizer` may have other vertices or another action repeat."""
        discretizer = discretizer or self.discretizer
        model = self._fill(dynamics, discretizer)
        store = model.store
        model = replace(
            model,
            limits=self._limits(),
            hidden_state=dynamics.hidden_state,
            enumeration_limit=self._enumeration_limit,
            has_default_grid=self.options.grid is None and find_builtin(self.source.env) is None,
        )
        if not dynamics.is_exact:
            all_equal = np.ptp(store.rewards) == 0 and not store.can_end
            masked = dynamics.masked(discretizer.grid)
            if masked is not None:
                store = store.with_rewards(np.where(masked, -np.inf, store.rewards))
            return replace(model, store=store, all_policies_equal=all_equal)
        builtin = find_builtin(self.source.env)
        assert builtin is not None
        has_all_levels = len(discretizer.actions) >= (builtin.levels or 0)
        stock = has_all_levels and _is_as_shipped(self.source.env, builtin)
        is_default = (
            (self.options.hopping, discretizer.repeat) == ("stochastic", 1)
            and discretizer.grid.shape in builtin.grids.values()
            and self._has_builtin_bounds()
        )
        return replace(model, stock=stock, skips_validation=stock and is_default)

    def _fill(self, dynamics: Dynamics, discretizer: GridDiscretizer) -> Model:
        """With one sample of each transition, or as many as were asked for, or as noise needs."""
        samples = self.options.samples
        transitions = Transitions(dynamics, discretizer, self.options)
        thorough = min(2**14, 128 * discretizer.grid.size * len(discretizer.actions))

        def is_noisy(count: int) -> bool:
            return not dynamics.is_exact and not agree(dynamics, dynamics, discretizer, count)

        noisy = is_noisy(_QUICK_LOOK if dynamics.steps_simulator else thorough)
        if samples or not noisy:
            filled = transitions.fill(counts_clipped=not self._has_builtin_bounds())
            noisy = noisy or (filled.drew_noise and is_noisy(thorough))  # noise may be rare
        if noisy and samples is None:
            _require_room(discretizer, LEAST_SAMPLES)
            return sample_transitions(transitions, self.real_steps())
        count = filled.store.arrays.targets.size
        steps = count if dynamics.steps_simulator else 0
        return Model(filled.store, steps=steps, noisy=noisy, clipped=filled.clipped / count)

    def rebuild(self, discretizer: GridDiscretizer) -> Store:
        with self.dynamics() as dynamics:
            return self.build(dynamics, discretizer).store

    def _limits(self) -> TimeLimits:
        with suppress(CopyError):
            return self.source.limits()
        return TimeLimits()

    def _has_builtin_bounds(self) -> bool:
        builtin = find_builtin(self.source.env)
        grid = self.discretizer.grid
        usual = builtin and tuple(map(tuple, builtin.bounds(self.source.env.unwrapped)))
        return (grid.low, grid.high) == usual


def _needs_inference(source: Source) -> bool:
    """Whether the random rollout may show more of the state than the options and spaces do."""
    env = source.env
    builtin = find_builtin(env)
    if source.options.set_state or source.options.to_state:
        return isinstance(env.observation_space, gym.spaces.Box) and builtin is None
    bounds = flat_bounds(env.observation_space)
    if bounds is None or len(bounds[0]) > MOST_INFERRED_NUMBERS:
        return False
    seen = source.observed().before
    if builtin is None or env.observation_space.shape != env.unwrapped.observation_space.shape:
        return True
    # A built-in environment's state is known, unless a wrapper has changed what it shows.
    shown = builtin.to_state(seen) if builtin.to_state else seen
    held = source.rollout().attributes.get((0, "state"))
    if held is None or held.shape != shown.shape:
        return True
    return not np.allclose(np.sin((shown - held) / 2), 0, atol=1e-4)  # equal, as angles too


def _require_room(discretizer: GridDiscretizer, samples: int | None) -> int:
    """The bytes that the model will take, if they are to be had."""
    grid = discretizer.grid
    needed = model_bytes(grid, len(discretizer.actions), samples or 1)
    require_memory(needed, f"The model on a {grid} grid", "Use a smaller grid.")
    if grid.size >= ENDED:
        raise TooLargeError(f"A grid must have under {ENDED:,} vertices; {grid} has more.")
    return needed


def _is_as_shipped(env: gym.Env, builtin: BuiltIn) -> bool:
    constants = {k: v for k, v in vars(builtin.env_class()).items() if type(v) in (int, float)}
    return all(vars(env.unwrapped).get(name) == value for name, value in constants.items())
