"""The route for a small Box of whole numbers in `env.unwrapped.state`: a vertex for each.

Unlike exploring, it keeps the values in the Box's shape. At any doubt, exploring takes over.
"""

import warnings

import gymnasium as gym
from gymnasium import spaces

from qepi_envs.builtin import find_builtin
from qepi_envs.errors import ModelWarning
from qepi_envs.gridding.bounds import open_ends
from qepi_envs.gridding.survey import survey
from qepi_envs.handling.masks import masker
from qepi_envs.options import Options
from qepi_envs.routes import probing
from qepi_envs.routes.plan import Plan


def plan(env: gym.Env, options: Options) -> Plan | None:
    space = env.observation_space
    undecided = options.kind == "any" and options.grid is None and not find_builtin(env)
    if not (undecided and isinstance(space, spaces.Box)) or masker(env):
        return None
    if any(ends.any() for ends in open_ends(space.low, space.high)):
        return None
    try:
        found = survey(env, options)
        if not (found.whole.all() and found.setter and found.setter.places[0].path == ("state",)):
            return None
        with warnings.catch_warnings(action="error", category=ModelWarning):
            attempt = probing.plan(env, options)
            attempt.mdp  # noqa: B018
    except (ValueError, ModelWarning):
        return None
    return attempt
