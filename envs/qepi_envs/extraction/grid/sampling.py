"""A grid's model from noisy dynamics, with as many samples as rare risks need.

Samples are merged into a table, so that more of them take no more memory and no longer to solve.
"""

import copy
import math
from contextlib import closing
from functools import partial

import numpy as np
from scipy import ndimage, sparse

from qepi_envs.extraction.draft import DraftSolution
from qepi_envs.extraction.grid.transitions import Transitions
from qepi_envs.extraction.model import Model, SamplingLoss
from qepi_envs.mdp.discretizer import GridDiscretizer
from qepi_envs.mdp.table_store import TableStore
from qepi_envs.progress import FOR_A_GRID, Progress
from qepi_envs.simulation.common_random_numbers import first_noise
from qepi_envs.simulation.copying import Portable
from qepi_envs.simulation.runner import Step
from qepi_envs.simulation.step_counter import map_counting, require_steps

LEAST_SAMPLES = 16  # of a vertex and action
_MOST_SAMPLES = 512
_SAMPLES_PER_PASS = 500_000  # as far as LEAST_SAMPLES allows
_SAMPLES_PER_JOB = 2**14


class _Sums:
    """Sums over the samples of each pair, which is a row: `vertex * n_actions + action`."""

    def __init__(self, pairs: int, vertices: int) -> None:
        self.weights = sparse.csr_array((pairs, vertices))  # of the next state's vertices
        self.counts, self.rewards, self.squares, self.sizes = np.zeros((4, pairs))
        self.reward_range = 0.0

    def add_rewards(self, pairs: np.ndarray, rewards: np.ndarray) -> None:
        np.add.at(self.counts, pairs, 1.0)
        np.add.at(self.rewards, pairs, rewards)
        np.add.at(self.squares, pairs, rewards**2)
        np.add.at(self.sizes, pairs, abs(rewards))
        self.reward_range = max(self.reward_range, np.ptp(rewards))

    def store(self, discretizer: GridDiscretizer) -> TableStore:
        table = (sparse.diags_array(1 / self.counts) @ self.weights).tocoo()
        rewards = (self.rewards / self.counts).reshape(table.shape[1], -1)
        ends = np.zeros(table.nnz, bool)
        start = np.ones(len(rewards))
        return TableStore.from_entries(
            table, ends, rewards, discretizer, start, may_fall_short=True
        )

    def q(self, draft: DraftSolution) -> np.ndarray:
        total = self.rewards + draft.gamma * (self.weights @ draft.values)
        return (total / self.counts).reshape(draft.q.shape)


def most_samples(pairs: int) -> int:
    """The most that `sample_transitions` takes in all, for so many vertices and actions."""
    return min(pairs * _even_samples(pairs) + _SAMPLES_PER_PASS, pairs * _MOST_SAMPLES)


def _even_samples(pairs: int) -> int:
    return int(np.clip(_SAMPLES_PER_PASS / pairs, LEAST_SAMPLES, _MOST_SAMPLES))


def sample_transitions(transitions: Transitions, real_steps: list[Step]) -> Model:
    """Sample evenly, and then more where the outcome varies most in value, or does so nearby.

    `real_steps` show where episodes go, which is where sampling errors matter.
    """
    discretizer = transitions.discretizer
    grid = transitions.grid
    n_actions = len(transitions.actions)
    require_steps(transitions.steps_for(most_samples(grid.size * n_actions)), for_grid=True)
    sums = _Sums(grid.size * n_actions, grid.size)
    evenly = _even_samples(len(sums.counts))
    _sample(transitions, sums, np.full(grid.size, evenly // 2), turn=0)
    first_half = copy.deepcopy(sums)
    _sample(transitions, sums, np.full(grid.size, evenly - evenly // 2), turn=1)

    draft = DraftSolution(sums.store(discretizer))
    errors = first_half.q(draft) - sums.q(draft)
    of_rewards = (sums.squares / evenly - (sums.rewards / evenly) ** 2).clip(min=0)
    variances = (draft.variances() + of_rewards.reshape(draft.q.shape)).max(axis=1)
    need = ndimage.maximum_filter(variances.reshape(grid.shape), 5).ravel()
    if evenly < _MOST_SAMPLES and need.any():
        more = np.minimum(_SAMPLES_PER_PASS / n_actions * need / need.sum(), _MOST_SAMPLES - evenly)
        _sample(transitions, sums, more.astype(int), turn=2)

    starts: np.ndarray = np.ones(grid.size)
    if real_steps:
        vertices, weights = discretizer.locate(
            discretizer.stack([s.observation for s in real_steps])
        )
        starts = np.bincount(vertices.ravel(), weights.ravel(), grid.size)
    counts = sums.counts.reshape(errors.shape)
    sizes = sums.sizes.reshape(errors.shape) / counts
    return Model(
        sums.store(discretizer),
        steps=int(counts.sum()) if transitions.dynamics.steps_simulator else 0,
        noisy=True,
        reward_range=sums.reward_range,
        sampling_loss=SamplingLoss.of(
            draft, errors * np.sqrt(evenly / counts), sizes, counts, starts
        ),
    )


def _sample(transitions: Transitions, sums: _Sums, per_vertex: np.ndarray, turn: int) -> None:
    """A vertex's actions are sampled with common random numbers, so that noise favours none."""
    n_actions = len(transitions.actions)
    counts = np.repeat(per_vertex, n_actions)
    pairs = np.repeat(np.arange(len(counts)), counts)
    if not len(pairs):
        return
    so_far = np.arange(len(pairs)) - (np.cumsum(counts) - counts - sums.counts.astype(int))[pairs]
    noise = first_noise(pairs // n_actions) + so_far
    parts = np.array_split(
        np.stack([pairs, noise]), math.ceil(len(pairs) / _SAMPLES_PER_JOB), axis=1
    )
    jobs = [(part, 3 * number + turn) for number, part in enumerate(parts)]
    job = partial(_run_job, Portable(transitions))
    steps = transitions.steps_for(len(pairs))
    results = map_counting(transitions.options.executor, job, jobs, steps)
    entries = []
    progress = Progress(f"A pass of sampling {transitions.grid}", FOR_A_GRID, len(pairs))
    with closing(results), progress:
        for part, (found, rewards) in zip(parts, results, strict=True):
            entries.append(found)
            sums.add_rewards(part[0], rewards)
            progress.advance(len(rewards))
    rows, columns, weights = map(np.concatenate, zip(*entries, strict=True))
    sums.weights += sparse.csr_array((weights, (rows, columns)), sums.weights.shape)


def _run_job(
    portable: Portable[Transitions], job: tuple[np.ndarray, int]
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """The rows, columns and weights of the next states' vertices, and the rewards."""
    transitions = portable.value
    grid = transitions.grid
    (pairs, noise), number = job
    dynamics = transitions.dynamics_for(number)
    vertices, actions = np.divmod(pairs, len(transitions.actions))
    points = grid.vertices(vertices[0], vertices[-1] + 1)[vertices - vertices[0]]
    rewards = np.empty(len(pairs))
    ended = np.empty(len(pairs), bool)
    for action in np.unique(actions):
        rows = actions == action
        points[rows], rewards[rows], ended[rows] = dynamics.sample(
            points[rows],
            transitions.actions[action],
            noise[rows].tolist(),
            transitions.options.seed,
        )
    corners, weights = grid.vertex_weights(
        *grid.locate(points[~ended], transitions.options.hopping)
    )
    places = np.repeat(pairs[~ended], corners.shape[1]), corners.ravel()
    table = sparse.coo_array((weights.ravel(), places), (pairs[-1] + 1, grid.size))
    table.sum_duplicates()
    return (table.row, table.col, table.data), rewards
