"""A grid's model from noisy dynamics, with as many samples as rare risks need.

Samples are merged into a table, so that more of them take no more memory and no longer to solve.
"""

import math
from concurrent.futures import Executor
from contextlib import closing
from functools import partial

import numpy as np
from scipy import ndimage, sparse
from tqdm import tqdm

from qepi_envs.gridding.comparing import call_dynamics
from qepi_envs.gridding.extraction import Extraction
from qepi_envs.handling.copying import Portable
from qepi_envs.mdp.interface import Interface
from qepi_envs.mdp.rough import Rough
from qepi_envs.mdp.table_store import TableStore
from qepi_envs.parallel import map_on

LEAST, MOST = 16, 512  # samples of a vertex and action
_PROBES = 500_000  # for each of two passes, as far as LEAST allows
_PROBES_PER_JOB = 2**14


class _Sums:
    """Over the samples of each pair, which is a row: `vertex * n_actions + action`."""

    def __init__(self, pairs: int, vertices: int) -> None:
        self.hops = sparse.csr_array((pairs, vertices))
        self.counts, self.paid, self.paid_squared = np.zeros((3, pairs))

    def model(self, interface: Interface) -> TableStore:
        table = (sparse.diags_array(1 / self.counts) @ self.hops).tocoo()
        rewards = (self.paid / self.counts).reshape(table.shape[1], -1)
        ends, start = np.zeros(table.nnz, bool), np.ones(len(rewards))
        return TableStore.from_entries(table, ends, rewards, interface, start, may_fall_short=True)


def sample_noisy(job: Extraction, interface: Interface, executor: Executor | None) -> TableStore:
    """Sample evenly, and then more where the outcome varies most in value, or does so nearby."""
    grid, n_actions = job.grid, len(job.actions)
    sums = _Sums(grid.size * n_actions, grid.size)
    first = int(np.clip(_PROBES / len(sums.counts), LEAST, MOST))
    _draw(job, np.full(len(sums.counts), first), sums, executor, turn=0)
    if first < MOST:
        rewards = sums.paid_squared / first - (sums.paid / first) ** 2
        variances = Rough(sums.model(interface)).variances().ravel() + rewards.clip(min=0)
        nearby = (5,) * grid.ndim + (1,)
        need = ndimage.maximum_filter(variances.reshape(*grid.shape, n_actions), nearby).ravel()
        if need.any():
            more = np.minimum(_PROBES * need / need.sum(), MOST - first).astype(int)
            _draw(job, more, sums, executor, turn=1)
    return sums.model(interface)


def _draw(
    job: Extraction, counts: np.ndarray, sums: _Sums, executor: Executor | None, turn: int
) -> None:
    pairs = np.repeat(np.arange(len(counts)), counts)
    if not len(pairs):
        return
    parts = np.array_split(pairs, math.ceil(len(pairs) / _PROBES_PER_JOB))
    work = [(part, 2 * number + turn) for number, part in enumerate(parts)]
    hops = []
    with closing(map_on(executor, partial(_probe, Portable(job)), work)) as results:
        bar = tqdm(results, f"Sampling {job.grid}", len(work), leave=False, disable=None, delay=1)
        for part, (found, rewards) in zip(parts, bar, strict=True):
            hops.append(found)
            np.add.at(sums.paid, part, rewards)
            np.add.at(sums.paid_squared, part, rewards**2)
    rows, columns, chances = map(np.concatenate, zip(*hops, strict=True))
    sums.hops += sparse.csr_array((chances, (rows, columns)), sums.hops.shape)
    sums.counts += counts


def _probe(
    portable: Portable[Extraction], work: tuple[np.ndarray, int]
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    job, (pairs, number) = portable.value, work
    grid, dynamics = job.grid, job.own_dynamics(number)
    vertices, actions = np.divmod(pairs, len(job.actions))
    points = grid.vertices(vertices[0], vertices[-1] + 1)[vertices - vertices[0]]
    rewards, ended = np.empty(len(pairs)), np.empty(len(pairs), bool)
    for action in np.unique(actions):
        rows = actions == action
        points[rows], rewards[rows], ended[rows] = call_dynamics(
            dynamics, points[rows], job.actions[action]
        )
    corners, chances = grid.hop(*grid.locate(points[~ended], job.hopping))
    places = np.repeat(pairs[~ended], corners.shape[1]), corners.ravel()
    hops = sparse.coo_array((chances.ravel(), places), (pairs[-1] + 1, grid.size))
    hops.sum_duplicates()
    return (hops.row, hops.col, hops.data), rewards
