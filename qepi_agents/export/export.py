"""`export_onnx`: checks the agent, and writes the graph of its kind."""

import math

import numpy as np
from gymnasium import spaces

from qepi_agents import storage
from qepi_agents.common.base import BaseAgent
from qepi_agents.common.view import Access, view_of
from qepi_agents.export.graph import Graph, NotExportable, Signature
from qepi_agents.export.linear import linear_policy
from qepi_agents.export.tables import planner_policy
from qepi_agents.linear.model import ActorCritic
from qepi_agents.storage.paths import writing
from qepi_envs.errors import brief, warn
from qepi_envs.mdp.observations import flat_bounds, leaf_spaces
from qepi_envs.origin import Origin
from qepi_envs.simulation.mask_place import SCALING


def export_onnx(agent: BaseAgent, path: storage.Target) -> None:
    """Write the agent's deterministic policy as one ONNX file.

    The input is a batch called `observation`, of the observation space's type and shape. A Dict or
    a Tuple is one row of its numbers, a Dict's by sorted key. The output is a batch called
    `action`. Observations are raw, as the environment gives them, even if the agent learned under
    `VecNormalize`: all scaling is in the file.

    Args:
        agent: One of our agents that has learned.
        path: A path or a binary buffer. `.onnx` is added to a path with no suffix.
    """
    view = view_of(agent)
    if view is None:
        raise TypeError(
            f"export_onnx takes one of our agents, and then a path; got {brief(agent)}. For a "
            "network of Stable-Baselines3, use torch.onnx."
        )
    if not view.has_learned:
        raise RuntimeError("The agent has not learned anything yet. Call learn() first.")
    inputs = _signature(agent.observation_space)
    graph = Graph()
    numbers = graph.Reshape(graph.cast("observation", np.float64), [-1, math.prod(inputs[1])])
    if view.needs_masks:
        raise NotExportable("it learned with action masks, and needs them to act legally")
    if view.plan is not None:
        action = planner_policy(graph, numbers, view.plan)
    elif isinstance(view.policy, ActorCritic):
        both = agent.observation_space, agent.action_space
        action = linear_policy(graph, numbers, view.policy, *both)
    else:
        raise NotExportable("its policy is neither a table nor linear in features")
    if view.access is Access.STEPS:
        _warn_of_outer_scaling(view.origin)
    about = view.algorithm + (f" on {view.origin.env_id}" if view.origin.env_id else "")
    content = graph.serialise(inputs, action, _signature(agent.action_space), about)
    with writing(path, ".onnx") as file:
        file.write(content)


def _signature(space: spaces.Space) -> Signature:
    bounds = flat_bounds(space)
    if bounds is None:
        raise NotExportable(f"its observations, {brief(space)}, are not all numbers")
    dtype = np.result_type(*(np.dtype(part.dtype) for part in leaf_spaces(space)))
    return dtype, bounds[0].shape if space.shape is None else space.shape


def _warn_of_outer_scaling(origin: Origin) -> None:
    """An agent that steps takes such a wrapper for a part of its environment."""
    for name in sorted(SCALING.intersection(origin.changed_by)):
        warn(
            f"The statistics of {name} are not in the file, which takes observations as the agent "
            "got them. For a file that takes raw ones, learn without it: the agent standardises "
            "observations by itself."
        )
