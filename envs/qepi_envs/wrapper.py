"""`GridMDPWrapper`: the public way to give options for a grid."""

from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any

import gymnasium as gym

from qepi_envs.diagnostics.findings import warn_of
from qepi_envs.errors import brief
from qepi_envs.finite import FiniteMDP, mdp_of
from qepi_envs.mdp.discretizer import ToState
from qepi_envs.options import Options
from qepi_envs.simulation.dynamics import DynamicsFunction
from qepi_envs.simulation.stepped_dynamics import SetState
from qepi_envs.task import OptionsWrapper


class GridMDPWrapper(OptionsWrapper, gym.utils.RecordConstructorArgs):
    """Steps like the environment inside it, and offers its model on a grid as `mdp`.

    The model steps from each vertex, and spreads the real next state over the vertices of the cell
    around it. Gymnasium's five classic control environments need no option.

    Args:
        env: The environment. It is never stepped or changed to build the model.
        grid: Vertices per axis, ends included: one int, or one per axis. Left out, each agent
            picks a size that it can solve quickly.
        repeat: The action repeat, or frame skip, of the model. It helps where one step moves far
            less than a cell. Agents still decide at every step.
        hopping: "stochastic" for multilinear interpolation, or "nearest" to snap to one vertex.
        bounds: `(low, high)` of the state. By default, those of the observation space.
        periodic: Indices of the axes that wrap around.
        actions: For a Box action space: levels per axis, ends included, or a list of actions.
        samples: Steps per vertex and action, for noisy dynamics.
        seed: Seeds the noise of those steps.
        set_state: `set_state(env, state)`, where setting `env.unwrapped.state` will not do.
        to_state: Maps a batch of observations to a batch of states, where they differ.
        dynamics: A batched `(states, action) -> (next_states, rewards, terminated)`, used in
            place of stepping the environment.
        executor: Where to build. The model is the same on any executor.

    >>> GridMDPWrapper(gym.make("MountainCar-v0"), grid=4).mdp
    <FiniteMDP: 16 states, 3 actions, grid 4x4>
    """

    def __init__(
        self,
        env: gym.Env,
        grid: int | Sequence[int] | None = None,
        *,
        repeat: int = 1,
        hopping: str = "stochastic",
        bounds: tuple[Any, Any] | None = None,
        periodic: Sequence[int] | None = None,
        actions: Any = None,
        samples: int | None = None,
        seed: int | None = 0,
        set_state: SetState | None = None,
        to_state: ToState | None = None,
        dynamics: DynamicsFunction | None = None,
        executor: Executor | None = None,
    ) -> None:
        if not isinstance(env, gym.Env):
            raise TypeError(
                f"GridMDPWrapper wraps one Gymnasium environment, got {brief(env)}. "
                'Write GridMDPWrapper(gym.make("MountainCar-v0")).'
            )
        given: dict[str, Any] = {
            "grid": grid,
            "repeat": repeat,
            "hopping": hopping,
            "bounds": bounds,
            "periodic": periodic,
            "actions": actions,
            "samples": samples,
            "seed": 0 if seed is None else seed,
            "set_state": set_state,
            "to_state": to_state,
            "dynamics": dynamics,
        }
        gym.utils.RecordConstructorArgs.__init__(self, _disable_deepcopy=True, **given)
        OptionsWrapper.__init__(self, env, Options(**given, executor=executor))

    @property
    def mdp(self) -> FiniteMDP:
        """The model, built on first use, and again if the environment has been changed."""
        model = self._own_model()
        if model.mdp is None:
            warn_of(model.findings)
        return mdp_of(model)
