"""The route by built-in physics, for Gymnasium's own environments as they ship."""

from functools import partial

import gymnasium as gym

from qepi_envs.builtin import BuiltIn, find_builtin
from qepi_envs.gridding import building
from qepi_envs.gridding.comparing import same_dynamics
from qepi_envs.handling.copying import private_copy
from qepi_envs.handling.layers import active_layers, has_own_step
from qepi_envs.handling.setting import Prober
from qepi_envs.mdp.interface import Interface
from qepi_envs.mdp.store import Store
from qepi_envs.options import Options
from qepi_envs.routes import probing
from qepi_envs.routes.plan import Plan


def plan(env: gym.Env, options: Options) -> Plan | None:
    ruled_out = options.set_state or options.to_state or options.kind == "finite"
    return (
        Plan.on_grid(env, options, _build, batched=True) if _known(env) and not ruled_out else None
    )


def _known(env: gym.Env) -> BuiltIn | None:
    return None if active_layers(env) or has_own_step(env) else find_builtin(env)


def _build(env: gym.Env, interface: Interface, options: Options) -> Store:
    """Real steps have the last word: where a spot check finds a difference, they are probed."""
    copy, builtin = private_copy(env), _known(env)
    if builtin is not None:
        building.check_copy(copy, interface)
        physics = partial(builtin.physics, copy.unwrapped)
        if same_dynamics(Prober(copy, interface), physics, interface.the_grid, interface.actions):
            store = building.build(env, interface, options, physics, builtin=True)
            store.trusted = options.hopping == "stochastic" and _is_default(
                copy, builtin, interface
            )
            return store
    return probing.build(env, interface, options)


def _is_default(env: gym.Env, builtin: BuiltIn, interface: Interface) -> bool:
    """Whether this is one of the grids that ship, on the environment as it ships."""
    stock, grid = builtin.env_class(), interface.the_grid
    constants = {name: value for name, value in vars(env.unwrapped).items() if type(value) is float}
    return (
        grid.shape in builtin.grids.values()
        and (grid.low, grid.high) == tuple(map(tuple, builtin.bounds(stock)))
        and len(interface.actions) >= (builtin.levels or 0)
        and all(getattr(stock, name, None) == value for name, value in constants.items())
    )
