"""A planner's greedy policy as a graph. It mirrors `Predictor`, in float64."""

import math

import numpy as np

from qepi_agents.export.graph import Graph, NotExportable, Tensor
from qepi_agents.planning.plan import Plan
from qepi_envs.classic_control.angles import as_state_map
from qepi_envs.errors import ModelError
from qepi_envs.mdp.discretizer import Discretizer, GridDiscretizer, IndexDiscretizer
from qepi_envs.mdp.grid import STEPS_PER_CELL, Grid
from qepi_envs.mdp.observations import flat_bounds, flatten
from qepi_envs.mdp.state_map import Axis

_MOST_CELLS = 10**7  # of a lookup table


def planner_policy(graph: Graph, numbers: Tensor, plan: Plan) -> Tensor:
    """From a row of numbers for each observation to the environment's actions."""
    task = plan.task
    discretizer = task.discretizer
    if plan.horizon:
        raise NotExportable("it has a horizon, so its actions depend on the step of the episode")
    if "to_state" in task.origin.hooks:
        raise NotExportable("it reads observations with your to_state function, which is Python")
    if isinstance(discretizer, GridDiscretizer):
        choices = _interpolate(graph, _points(graph, numbers, discretizer), discretizer, plan.q)
    else:
        choices = _look_up(graph, numbers, discretizer, plan.greedy_actions())
    return graph.Gather(discretizer.actions.astype(discretizer.action_space.dtype), choices)


def _look_up(graph: Graph, numbers: Tensor, discretizer: Discretizer, greedy: np.ndarray) -> Tensor:
    """A table over the integers that states span, with one more cell for any other observation."""
    known = _integers_of_states(discretizer)
    low, high = known.min(axis=0), known.max(axis=0)
    sizes = (high - low + 1).tolist()
    if math.prod(sizes) > _MOST_CELLS:
        raise NotExportable(
            f"a table over its observations of {len(sizes):,} integers would have more than "
            f"{_MOST_CELLS:,} cells"
        )
    strides = math.prod(sizes) / np.cumprod(sizes)
    table = np.full(int(math.prod(sizes)) + 1, discretizer.idle_action, np.int32)
    table[((known - low) @ strides).astype(int)] = greedy

    nearest = graph.clip(graph.Round(numbers), low, high)
    distance = graph.MatMul(graph.Abs(graph.Sub(numbers, nearest)), np.ones(len(low)))
    cell = graph.cast(graph.MatMul(graph.Sub(nearest, low), strides), np.int64)
    return graph.Gather(table, graph.Where(graph.Greater(distance, 0.0), len(table) - 1, cell))


def _integers_of_states(discretizer: Discretizer) -> np.ndarray:
    space = discretizer.observation_space
    if not isinstance(discretizer, IndexDiscretizer):
        bounds = flat_bounds(space)
        assert bounds is not None
        return bounds[0] + np.arange(math.prod(discretizer.shape))[:, None]
    cause = "its states were enumerated, and their observations are not all known to be integers"
    try:
        known = np.array([flatten(space, each) for each in discretizer.observations()])
    except ModelError as error:
        raise NotExportable(cause) from error
    if (known != np.rint(known)).any():
        raise NotExportable(cause)
    return known


def _points(graph: Graph, numbers: Tensor, discretizer: GridDiscretizer) -> Tensor:
    if discretizer.to_state is None:
        return numbers
    state_map = as_state_map(discretizer.to_state)
    assert state_map is not None
    return graph.Concat(*(_coordinate(graph, numbers, axis) for axis in state_map.axes), axis=1)


def _coordinate(graph: Graph, numbers: Tensor, axis: Axis) -> Tensor:
    """As `StateMap` reads it."""
    column, *cosine = (
        graph.Add(graph.MatMul(numbers, np.array(row[:-1])[:, None]), row[-1]) for row in axis.rows
    )
    start, end = axis.period or (0.0, 0.0)
    if cosine:
        column = graph.Mul(_arctan2(graph, column, *cosine), (end - start) / math.tau)
    if axis.integer:
        column = graph.Round(column)
    if axis.period:
        column = graph.Add(_modulo(graph, graph.Sub(column, start), end - start), start)
    return column


def _arctan2(graph: Graph, y: Tensor, x: Tensor) -> Tensor:
    """ONNX has only the arctangent, and ONNX Runtime has that only in float32."""
    slope = graph.Div(y, graph.Where(graph.Greater(graph.Abs(x), 0.0), x, 1e-300))
    angle = graph.cast(graph.Atan(graph.cast(slope, np.float32)), np.float64)
    half_turn = graph.Where(graph.Less(y, 0.0), -math.pi, math.pi)
    return graph.Where(graph.Less(x, 0.0), graph.Add(angle, half_turn), angle)


def _modulo(graph: Graph, x: Tensor, period: float | np.ndarray) -> Tensor:
    return graph.Sub(x, graph.Mul(graph.Floor(graph.Div(x, period)), period))


def _interpolate(
    graph: Graph, points: Tensor, discretizer: GridDiscretizer, q: np.ndarray
) -> Tensor:
    """The number of the action whose interpolated value is highest."""
    idle = discretizer.idle_action
    order = np.r_[idle, np.delete(np.arange(q.shape[1]), idle)]  # ArgMax gives ties to the first
    legal = q[:, order] > -np.inf
    vertices, weights = _cell(graph, points, discretizer.grid, is_rounded=not legal.all())

    def weighted(rows: Tensor) -> Tensor:
        return graph.ReduceSum(graph.Mul(rows, graph.Unsqueeze(weights, [2])), [1], keepdims=0)

    scores = weighted(graph.Gather(np.where(legal, q[:, order], 0), vertices))
    if not legal.all():  # keep to the actions that are legal in the largest share of the cell
        shares = weighted(graph.cast(graph.Gather(legal, vertices), np.float64))
        scores = graph.Where(graph.Less(shares, graph.ReduceMax(shares, axes=[1])), -np.inf, scores)
    return graph.Gather(order, graph.ArgMax(scores, axis=1, keepdims=0))


def _cell(graph: Graph, points: Tensor, grid: Grid, is_rounded: bool) -> tuple[Tensor, Tensor]:
    """The vertices around each point and their weights. `is_rounded` is as in `Grid.locate`."""
    low, scale, cells, strides, wraps = grid.axes.T
    offset = graph.Sub(points, low)
    if wraps.any():
        offset = graph.Where(wraps > 0, _modulo(graph, offset, grid.span), offset)
    position = graph.clip(graph.Mul(offset, scale), 0.0, cells)
    if is_rounded:
        steps = STEPS_PER_CELL["stochastic"]
        position = graph.Div(graph.Round(graph.Mul(position, steps)), steps)
    corner = graph.Min(graph.Floor(position), cells - 1)
    fractions = graph.Sub(position, corner)

    offsets = np.zeros(1, np.int64)
    weights: Tensor | float = 1.0
    for axis, stride in enumerate(grid.strides):  # every corner so far splits in two
        far = graph.columns(fractions, [axis])
        near = graph.Sub(1.0, far)
        weights = graph.Concat(graph.Mul(weights, near), graph.Mul(weights, far), axis=1)
        offsets = np.r_[offsets, offsets + stride]
    lowest = graph.cast(graph.MatMul(corner, strides[:, None]), np.int64)
    return graph.Add(lowest, offsets), str(weights)
