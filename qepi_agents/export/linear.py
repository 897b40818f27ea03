"""An approximate agent's likeliest action as a graph. It mirrors `Encoder` and `Policy`."""

import numpy as np
from gymnasium import spaces

from qepi_agents.export.graph import Graph, Tensor
from qepi_agents.linear.features import CLIP, Features
from qepi_agents.linear.model import ActorCritic
from qepi_agents.linear.policies import GaussianPolicy
from qepi_envs.mdp.observations import flat_bounds, leaf_spaces
from qepi_envs.simulation.masks import Choices


def linear_policy(
    graph: Graph, numbers: Tensor, model: ActorCritic, observed: spaces.Space, space: spaces.Space
) -> Tensor:
    """From a row of numbers for each observation to the environment's actions, of `space`."""
    policy = model.policy
    features = _features(graph, _encode(graph, numbers, observed), policy.features)
    outputs = graph.Add(graph.MatMul(features, policy.weights[1:]), policy.weights[0])
    if isinstance(policy, GaussianPolicy):
        actions = _means(graph, outputs, policy, space)
    else:
        actions = _choices(graph, outputs, space)
    return graph.cast(graph.Reshape(actions, [-1, *(space.shape or ())]), space.dtype)


def _encode(graph: Graph, numbers: Tensor, space: spaces.Space) -> Tensor:
    """A column of the result copies a number, or says whether that number is a given choice."""
    columns: list[np.ndarray] = []  # for each number: its choices, or one NaN
    for part in leaf_spaces(space):
        bounds = flat_bounds(part)
        assert bounds is not None
        is_code = isinstance(part, spaces.Discrete | spaces.MultiDiscrete)
        for low, high in zip(*bounds, strict=True):
            columns.append(np.arange(low, high + 1) if is_code else np.array([np.nan]))
    choices = np.concatenate(columns)
    if np.isnan(choices).all():
        return numbers
    copies = graph.columns(numbers, np.arange(len(columns)).repeat(list(map(len, columns))))
    one_hot = graph.cast(graph.Equal(copies, choices), np.float64)
    return graph.Where(np.isnan(choices), copies, one_hot)


def _features(graph: Graph, rows: Tensor, features: Features) -> Tensor:
    """All but the first, which is 1."""
    standard = graph.Div(graph.Sub(rows, features.mean), features.scale)
    x = graph.cast(graph.clip(standard, -CLIP, CLIP), np.float32)
    units = graph.Tanh(graph.Add(graph.MatMul(x, features.unit_weights), features.unit_biases))
    has_linear_part = features.size > 1 + len(features.unit_biases)
    return graph.cast(graph.Concat(x, units, axis=1) if has_linear_part else units, np.float64)


def _means(graph: Graph, outputs: Tensor, policy: GaussianPolicy, space: spaces.Space) -> Tensor:
    assert isinstance(space, spaces.Box)
    actions = graph.Add(graph.Mul(outputs, policy.half_range.ravel()), policy.centre.ravel())
    if not np.issubdtype(space.low.dtype, np.floating):
        actions = graph.Round(actions)
    return graph.clip(actions, space.low.ravel().astype(float), space.high.ravel().astype(float))


def _choices(graph: Graph, logits: Tensor, space: spaces.Space) -> Tensor:
    counts = Choices(space).counts
    parts = np.split(np.arange(counts.sum()), np.cumsum(counts)[:-1])
    choices = graph.Concat(*(graph.ArgMax(graph.columns(logits, p), axis=1) for p in parts), axis=1)
    return graph.Add(choices, np.ravel(getattr(space, "start", 0)).astype(np.int64))
