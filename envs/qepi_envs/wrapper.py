"""`GridMDPWrapper`: chooses a grid for an environment, and a route to its model."""

import math
from collections.abc import Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qepi_envs import checks
from qepi_envs.builtin import find_builtin
from qepi_envs.copying import private_copy
from qepi_envs.errors import (
    ModelError,
    TooLargeError,
    require_memory,
    warn_of_model,
    whole_number,
)
from qepi_envs.extraction import Extraction
from qepi_envs.grid import STEPS_PER_CELL, Grid
from qepi_envs.grid_mdp import ENDED, GridMDP, model_bytes
from qepi_envs.interface import Interface, ToState, list_actions
from qepi_envs.layers import active_layers, has_own_step, refuse_layers_with_memory
from qepi_envs.parallel import check_executor
from qepi_envs.probing import Dynamics, Prober, SetState

_MAX_AXES = 8  # every transition hops to 2^axes vertices
_NOISY_SAMPLES = 16
_DEFAULT_PROBES = 10**6  # about half a minute of stepping
_DEFAULT_STATES = {"fine": 2**14, "medium": 2**14, "coarse": 2**12}


class GridMDPWrapper(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """Steps like the environment inside it, and offers its model on a grid as `mdp`.

    From each vertex the real successor is found, and the model hops from there to the vertices of
    the surrounding cell. Gymnasium's five classic control environments need no option.

    Args:
        env: The environment. It is never stepped or changed to build the model.
        grid: Vertices per axis, ends included: one int, or one per axis. Left out, each agent
            picks a size that it can solve quickly.
        hopping: "stochastic" for multilinear probabilities, or "nearest" to snap to one vertex.
        bounds: `(low, high)` of the state. By default, those of the observation space.
        periodic: Indices of the axes that wrap around.
        actions: For a Box action space: levels per axis, ends included, or a list of actions.
        samples: Probes per vertex and action, for noisy dynamics.
        seed: Seeds the probes.
        set_state: `set_state(env, state)`, where setting `env.unwrapped.state` will not do.
        to_state: Maps a batch of observations to a batch of states, where they differ.
        dynamics: A batched `(states, action) -> (next_states, rewards, terminated)`, used in
            place of probing.
        executor: Where to probe. The model is the same on any executor.

    >>> GridMDPWrapper(gym.make("MountainCar-v0"), grid=4).mdp
    <FiniteMDP: 16 states, 3 actions, grid 4x4>
    """

    def __init__(
        self,
        env: gym.Env,
        grid: int | Sequence[int] | None = None,
        *,
        hopping: str = "stochastic",
        bounds: tuple[Any, Any] | None = None,
        periodic: Sequence[int] | None = None,
        actions: Any = None,
        samples: int | None = None,
        seed: int | None = 0,
        set_state: SetState | None = None,
        to_state: ToState | None = None,
        dynamics: Dynamics | None = None,
        executor: Executor | None = None,
    ) -> None:
        if not isinstance(env, gym.Env):
            raise TypeError(
                f"GridMDPWrapper wraps one Gymnasium environment, got {env!r}. "
                'Write GridMDPWrapper(gym.make("MountainCar-v0")).'
            )
        if hopping not in STEPS_PER_CELL:
            raise ValueError(f'hopping must be "stochastic" or "nearest", got {hopping!r}.')
        check_executor(executor)
        refuse_layers_with_memory(env)
        self._options: dict[str, Any] = {
            "grid": grid,
            "hopping": hopping,
            "bounds": bounds,
            "periodic": periodic,
            "actions": actions,
            "samples": None if samples is None else whole_number("samples", samples),
            "seed": 0 if seed is None else whole_number("seed", seed, least=0),
            "set_state": set_state,
            "to_state": to_state,
            "dynamics": dynamics,
        }
        gym.utils.RecordConstructorArgs.__init__(self, _disable_deepcopy=True, **self._options)
        gym.Wrapper.__init__(self, env)
        self._probe_executor = executor
        self._cached_mdp: GridMDP | None = None
        self._builtin = find_builtin(env)

        table, idle = self._choose_actions(actions)
        box = self._choose_box(bounds, periodic)
        shape = self._default_shape(box, len(table), "fine") if grid is None else grid
        self._grid = Grid.of(shape, box.low, box.high, box.periodic)
        if to_state is None and self._builtin is not None:
            to_state = self._builtin.to_state
        self._interface = Interface(
            env.observation_space,  # type: ignore[arg-type]
            env.action_space,  # type: ignore[arg-type]
            table,
            idle,
            self._grid,
            to_state,
        )
        self._check_observation_size()
        self._require_memory(self._options["samples"] or 1)

    @property
    def mdp(self) -> GridMDP:
        """The model, built on first use from the environment as it is then."""
        if self._cached_mdp is None:
            self._cached_mdp = self._extract()
        return self._cached_mdp

    def _choose_actions(self, actions: Any) -> tuple[np.ndarray, int]:
        space = self.action_space
        if not isinstance(space, spaces.Box):
            table = list_actions(space, actions)
            fits = self._builtin is not None and space == self.unwrapped.action_space
            return table, self._builtin.idle_action if self._builtin and fits else 0
        if actions is None:
            levels = {1: 11, 2: 5}.get(space.low.size, 3)
            actions = self._builtin.levels if self._builtin and self._builtin.levels else levels
        table = list_actions(space, actions)
        return table, int(np.abs(table).reshape(len(table), -1).sum(axis=1).argmin())

    def _choose_box(self, bounds: Any, periodic: Any) -> Grid:
        """The box that the grid will cover, as a grid of its corners."""
        space, builtin = self.observation_space, self._builtin
        hooked = self._options["to_state"] is not None
        if not isinstance(space, spaces.Box) or (space.low.size > _MAX_AXES and not hooked):
            raise ModelError(
                f"A grid cannot cover the observations {space}. Planning needs either a toy-text "
                f"table `P`, or a Box of at most {_MAX_AXES} numbers and a state that can be set. "
                "For a larger Box, give GridMDPWrapper to_state, set_state and bounds. For a Dict "
                "or a Tuple, use gymnasium.wrappers.FlattenObservation."
            )
        default = builtin.bounds(self.unwrapped) if builtin else (space.low, space.high)
        if bounds is None and hooked and builtin is None:
            raise ModelError("With to_state, also give bounds=(low, high) of the state.")
        try:
            low, high = np.broadcast_arrays(*(default if bounds is None else bounds))
            low, high = low.astype(float), high.astype(float)
        except (TypeError, ValueError):
            raise ValueError(
                f"bounds must be (low, high), each with one number per axis; got {bounds!r}."
            ) from None
        if low.ndim == 0 and not hooked:
            low, high = (np.full(np.size(default[0]), end) for end in (low, high))
        if periodic is None:
            periodic = builtin.periodic if builtin else ()
        return Grid.of(2, low, high, periodic)

    def _check_observation_size(self) -> None:
        size = math.prod(self._interface.observation_space.shape or ())
        if self._interface.to_state is None and size != self._grid.ndim:
            raise ModelError(
                f"Observations have {size} numbers, but bounds has {self._grid.ndim} axes. Give "
                "bounds for every number, or to_state(observations) to map them to the state."
            )

    def _default_shape(self, box: Grid, n_actions: int, fineness: str) -> tuple[int, ...]:
        """The grid to use where none was asked for: "fine", "medium" or "coarse"."""
        space, hooked = self.observation_space, self._options["to_state"] is not None
        whole = np.issubdtype(space.dtype, np.integer) and not hooked
        if whole and np.prod(box.span + 1) * n_actions <= _DEFAULT_PROBES:
            return tuple(int(n) + 1 for n in box.span)
        if self._builtin is None or len(self._builtin.grids["fine"]) != box.ndim:
            side = round(min(_DEFAULT_STATES[fineness] ** (1 / box.ndim), 1024))
            return (max(3, side | 1),) * box.ndim  # odd, so that the centre is a vertex
        grids = self._builtin.grids
        if self._options["dynamics"] is not None or self._has_builtin_physics():
            return grids[fineness]
        probes = n_actions * (self._options["samples"] or 1)
        affordable = [
            shape
            for shape in grids.values()
            if math.prod(shape) <= min(math.prod(grids[fineness]), _DEFAULT_PROBES / probes)
        ]
        return max(affordable, key=math.prod, default=grids["coarse"])

    def _require_memory(self, samples: int) -> None:
        grid = self._grid
        needed = model_bytes(grid, len(self._interface.actions), samples)
        require_memory(needed, f"The model on a {grid} grid", "Use a smaller grid.")
        if grid.size >= ENDED:
            raise TooLargeError(f"A grid must have under {ENDED:,} vertices; {grid} has more.")

    def _has_builtin_physics(self) -> bool:
        hooked = self._options["set_state"] or self._options["to_state"]
        altered = hooked or active_layers(self.env) or has_own_step(self.env)
        return self._builtin is not None and not altered

    def _extract(self) -> GridMDP:
        grid, actions, options = self._grid, self._interface.actions, self._options
        dynamics, builtin = self._choose_dynamics()
        noisy = not builtin and checks.is_noisy(dynamics, grid, actions)
        if not noisy:
            checks.check_periodic(dynamics, grid, actions[0])
        samples = options["samples"] or (_NOISY_SAMPLES if noisy else 1)
        if noisy and options["samples"] in (None, 1):
            warn_of_model(
                f"The dynamics are noisy, and the model takes {samples} probe(s) per vertex and "
                "action. Choose that number, above 1, with GridMDPWrapper(env, samples=...)."
            )
        self._require_memory(samples)
        usual = self._builtin and tuple(map(tuple, self._builtin.bounds(self.unwrapped)))
        own_bounds = (grid.low, grid.high) != usual
        job = Extraction(
            dynamics,
            grid,
            actions,
            options["hopping"],
            samples,
            options["seed"],
            own_bounds,
            builtin,
        )
        mdp = job.run(self._interface, self._probe_executor)
        if not builtin:
            checks.check_purpose(mdp)
        return mdp

    def _choose_dynamics(self) -> tuple[Dynamics, bool]:
        """The quickest dynamics that are faithful, and whether they are the built-in physics."""
        grid, interface = self._grid, self._interface
        given = self._options["dynamics"]
        try:
            env = private_copy(self.env)
        except ModelError:
            if given is None:
                raise
            return given, False  # the very case that dynamics= is for; there is nothing to check by
        checks.check_reset(env)
        if interface.counts:
            checks.check_whole_numbers(grid)
        if given is not None:
            played = checks.play(env, interface)
            checks.check_starts(grid, played)
            checks.check_dynamics(
                given, grid, played, checks.is_noisy(given, grid, interface.actions)
            )
            return given, False

        prober = Prober(env, interface, self._options["set_state"])
        if self._builtin is not None and self._has_builtin_physics():
            physics = partial(self._builtin.physics, env.unwrapped)
            if checks.same_dynamics(prober, physics, grid, interface.actions):
                return physics, True
        if prober.set_state is None:
            checks.check_observation(prober, grid)
        played = checks.play(env, interface)
        checks.check_replay(prober, grid, played)
        checks.check_everywhere(prober, grid)
        checks.check_starts(grid, played)
        return prober, False
