"""The route by built-in physics, for Gymnasium's own environments as they ship."""

from functools import partial

import gymnasium as gym

from qepi_envs.classic_control import BuiltIn, find_builtin
from qepi_envs.diagnostics.assumed import Assumed, Built
from qepi_envs.extraction import probing
from qepi_envs.extraction.grid import building
from qepi_envs.extraction.grid.comparing import same_dynamics
from qepi_envs.extraction.grid.finding import Found
from qepi_envs.extraction.plan import Plan
from qepi_envs.extraction.subject import Subject
from qepi_envs.mdp.interface import Interface
from qepi_envs.options import Options
from qepi_envs.simulation.game import sandbox
from qepi_envs.simulation.layers import is_stock
from qepi_envs.simulation.setting import Prober
from qepi_envs.simulation.state import Setter


def plan(subject: Subject) -> Plan | None:
    env, options = subject.env, subject.options
    if options.set_state or options.to_state or options.kind == "finite" or not _known(env):
        return None
    return Plan.on_grid(env, options, partial(_build, subject), batched=True)


def _known(env: gym.Env) -> BuiltIn | None:
    return find_builtin(env) if is_stock(env) else None


def _build(subject: Subject, interface: Interface, options: Options) -> Built:
    """Real steps have the last word: where a spot check finds a difference, they are probed."""
    env, grid, actions = subject.env, interface.the_grid, interface.actions
    if (builtin := _known(env)) is not None:
        with sandbox(env, 0, remake=False) as own:
            physics = partial(builtin.physics, own.unwrapped)
            prober = Prober(own, interface, Setter.of_state(grid.ndim), "rewind")
            agree = same_dynamics(prober, physics, grid, actions)
        if agree:
            stock = _is_as_shipped(own, builtin) and len(actions) >= (builtin.levels or 0)
            proven = stock and _is_default(own, builtin, interface, options)
            assumed = Assumed(subject.clock, stock=stock, proven=proven)
            return building.build(env, interface, options, physics, assumed, builtin=True)
    return probing.build(subject, Found.nothing(env), interface, options)


def _is_as_shipped(env: gym.Env, builtin: BuiltIn) -> bool:
    constants = vars(builtin.env_class())
    return all(
        vars(env.unwrapped).get(k) == v for k, v in constants.items() if type(v) in (int, float)
    )


def _is_default(env: gym.Env, builtin: BuiltIn, interface: Interface, options: Options) -> bool:
    grid = interface.the_grid
    return (
        (options.hopping, options.repeat) == ("stochastic", 1)
        and grid.shape in builtin.grids.values()
        and (grid.low, grid.high) == tuple(map(tuple, builtin.bounds(env.unwrapped)))
    )
