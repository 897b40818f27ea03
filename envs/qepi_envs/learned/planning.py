"""The finite MDP of a learned model: its counts as a table, or its predictions on a grid."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from gymnasium import spaces
from threadpoolctl import threadpool_limits

from qepi_envs.errors import ModelError, require_memory
from qepi_envs.extraction.model import Model
from qepi_envs.learned.counts import CountModel
from qepi_envs.learned.fit import Fit
from qepi_envs.learned.model import Prediction
from qepi_envs.learned.smooth import SmoothModel, margin
from qepi_envs.mdp.actions import default_actions, idle_action, list_actions
from qepi_envs.mdp.discretizer import Discretizer, GridDiscretizer, IndexDiscretizer
from qepi_envs.mdp.grid import Grid
from qepi_envs.mdp.grid_store import GridStore, model_bytes
from qepi_envs.mdp.observations import key_of, unflatten
from qepi_envs.mdp.store import ENDED
from qepi_envs.options import DEFAULT_STATES, Options

_MOST_AXES = 5  # unless a grid is given
_VERTICES_PER_STEP = 100  # of the log
_MOST_TRANSITIONS = 3_000_000
_MOST_SIDE = 257
_NOISE_SAMPLES = 8
_CHUNK = 512  # vertices, whose kernels fit in the cache


class Blueprint(NamedTuple):
    """The states and actions, and how to fill in the transitions."""

    discretizer: Discretizer
    bytes_needed: int
    build: Callable[[], Model]


def blueprint(fit: Fit, options: Options) -> Blueprint:
    if isinstance(fit.model, CountModel):
        if options.kind == "grid":
            raise ModelError(
                "This LearnedEnv counts finitely many observations, so it has no grid. Give it to "
                "VI, PI or QEPI as it is."
            )
        options.refuse_grid()
        index = _index(fit, fit.model)
        return Blueprint(index, 0, partial(_tabulate, fit, fit.model, index))
    if options.kind == "finite":
        raise ModelError(
            "This LearnedEnv has continuous observations, so they cannot be listed. For a grid, "
            "pass it to an agent, or use GridMDPWrapper(env).mdp."
        )
    layout = _lay_out(fit, fit.model, options)
    samples = options.samples or _count_samples(fit.model, layout.grid)
    if samples > 1:  # which cost as much as vertices, and blur what more of those would show
        layout = _lay_out(fit, fit.model, options, share=1 / 4)
    needed = model_bytes(layout.grid, len(layout.actions), samples)
    require_memory(needed, f"The model on a {layout.grid} grid", "Use a smaller grid.")
    return Blueprint(layout, needed, partial(_fill, fit, fit.model, layout, samples, options))


def _index(fit: Fit, model: CountModel) -> IndexDiscretizer:
    seen = list(unflatten(fit.observation_space, model.observations))
    return IndexDiscretizer(
        observation_space=fit.observation_space,
        action_space=fit.action_space,
        actions=model.actions,
        idle_action=idle_action(fit.action_space, model.actions),
        keys=np.array([key_of(fit.observation_space, each) for each in seen], np.uint64),
        seen=seen,
    )


def _tabulate(fit: Fit, model: CountModel, index: IndexDiscretizer) -> Model:
    return Model(model.store(index, fit.stance))


def _lay_out(fit: Fit, model: SmoothModel, options: Options, share: float = 1) -> GridDiscretizer:
    """`share` is of the usual number of vertices."""
    coordinates = model.coordinates
    space = fit.action_space
    wanted = options.actions
    actions = default_actions(space) if wanted is None else list_actions(space, wanted)
    low, high = options.bounds or coordinates.bounds(margin(fit.stance))
    circular = np.flatnonzero(coordinates.circular)
    periodic = circular if options.periodic is None else options.periodic
    box = Grid.of([2] * len(coordinates.low), low, high, periodic)
    shape = options.grid
    if shape is None:
        vertices = share * _count_vertices(fit, box, actions, options)
        shape = _default_shape(box, coordinates.integer, vertices)
    is_plain = coordinates.is_identity and isinstance(fit.observation_space, spaces.Box)
    return GridDiscretizer(
        observation_space=fit.observation_space,
        action_space=space,
        actions=actions,
        idle_action=idle_action(space, actions),
        repeat=options.repeat,
        grid=Grid.of(shape, box.low, box.high, box.periodic),
        to_state=None if is_plain and not coordinates.periods.any() else coordinates.state_map,
    )


def _count_vertices(fit: Fit, box: Grid, actions: np.ndarray, options: Options) -> float:
    """A longer log can tell more places apart. Only VI and PI can afford that many."""
    if box.ndim > _MOST_AXES:
        raise ModelError(
            f"The learned model has {box.ndim} axes, which is too many for a grid: about four is "
            "the most that one covers well. Dyna plans in it with ApproxPI."
        )
    vertices: float = DEFAULT_STATES[options.resolution]
    if options.resolution == "fine":
        affordable = min(_VERTICES_PER_STEP * len(fit.log), _MOST_TRANSITIONS / len(actions))
        vertices = max(vertices, min(affordable, _MOST_SIDE**box.ndim))
        return vertices / 8 if fit.is_draft else vertices
    return vertices / 4 if fit.is_draft else vertices


def _default_shape(box: Grid, integer: np.ndarray, vertices: float) -> list[int]:
    """A short axis of integers has a vertex for each. The others have an odd number."""
    listed = integer & (box.span < 64) & (box.span == np.rint(box.span))
    left = vertices / np.prod(box.span[listed] + 1)
    if left < 5 ** (~listed).sum():
        listed, left = listed & (box.span < 2), vertices
    side = min(_MOST_SIDE, max(3, int(left ** (1 / max(1, (~listed).sum())) + 0.01) | 1))
    return np.where(listed, box.span + 1, side).astype(int).tolist()


def _count_samples(model: SmoothModel, grid: Grid) -> int:
    """Noise that is small beside a cell is lost in that of interpolating."""
    cells = grid.span / np.subtract(grid.shape, 1)
    return _NOISE_SAMPLES if (model.noise[:-1] > cells / 3).any() else 1


def _fill(
    fit: Fit, model: SmoothModel, layout: GridDiscretizer, samples: int, options: Options
) -> Model:
    grid = layout.grid
    actions = layout.actions.reshape(len(layout.actions), -1).astype(float)
    corners = np.empty((grid.size, len(actions), samples), np.uint32)
    fractions = np.empty((*corners.shape, grid.ndim), np.float32)
    rewards = np.zeros(corners.shape[:2], np.float32)
    rng = np.random.default_rng(options.seed) if samples > 1 else None
    predict = partial(model.predict, rng=rng, stance=fit.stance)
    with threadpool_limits(1, user_api="blas"):
        for start in range(0, grid.size, _CHUNK):
            rows = slice(start, min(start + _CHUNK, grid.size))
            vertices = grid.vertices(rows.start, rows.stop)
            for sample in range(samples):
                step = predict(vertices, actions[None])
                for _ in range(layout.repeat - 1):
                    _repeat(step, actions, predict)
                cells, across = grid.locate(step.successors.reshape(-1, grid.ndim), options.hopping)
                cells = np.where(step.terminated, ENDED, cells.reshape(step.rewards.shape))
                corners[rows, :, sample] = cells
                fractions[rows, :, sample] = across.reshape(step.successors.shape)
                rewards[rows] += step.rewards / samples
    return Model(GridStore(corners, fractions, rewards, layout), noisy=samples > 1)


def _repeat(step: Prediction, actions: np.ndarray, predict: Callable[..., Prediction]) -> None:
    """In place, take each action once more, unless the episode has ended."""
    going = np.nonzero(~step.terminated)
    if len(going[0]):
        again = predict(step.successors[going], actions[going[1], None])
        step.successors[going] = again.successors[:, 0]
        step.rewards[going] += again.rewards[:, 0]
        step.terminated[going] = again.terminated[:, 0]
