"""A grid's model from noisy dynamics, with as many samples as rare risks need.

Samples are merged into a table, so that more of them take no more memory and no longer to solve.
"""

import copy
import dataclasses
import math
from concurrent.futures import Executor
from contextlib import closing
from functools import partial

import numpy as np
from scipy import ndimage, sparse

from qepi_envs.diagnostics.assumed import Assumed, Built
from qepi_envs.diagnostics.grids import Play
from qepi_envs.diagnostics.samples import check_samples
from qepi_envs.extraction.grid.comparing import call_dynamics
from qepi_envs.extraction.grid.extraction import Extraction
from qepi_envs.mdp.interface import Interface
from qepi_envs.mdp.rough import Rough
from qepi_envs.mdp.table_store import TableStore
from qepi_envs.parallel import map_on
from qepi_envs.progress import FOR_A_GRID, Progress
from qepi_envs.simulation.copying import Portable
from qepi_envs.simulation.scenarios import first_scenario
from qepi_envs.simulation.setting import Prober

LEAST, MOST = 16, 512  # samples of a vertex and action
_PROBES = 500_000  # for each of two passes, as far as LEAST allows
_PROBES_PER_JOB = 2**14


class _Sums:
    """Over the samples of each pair, which is a row: `vertex * n_actions + action`."""

    def __init__(self, pairs: int, vertices: int) -> None:
        self.hops = sparse.csr_array((pairs, vertices))
        self.counts, self.paid, self.paid_squared, self.sizes = np.zeros((4, pairs))
        self.prize = 0.0

    def add(self, pairs: np.ndarray, rewards: np.ndarray) -> None:
        totals = self.counts, self.paid, self.paid_squared, self.sizes
        for total, each in zip(
            totals, (np.ones(1), rewards, rewards**2, abs(rewards)), strict=True
        ):
            np.add.at(total, pairs, each)
        self.prize = max(self.prize, np.ptp(rewards))

    def model(self, interface: Interface) -> TableStore:
        table = (sparse.diags_array(1 / self.counts) @ self.hops).tocoo()
        rewards = (self.paid / self.counts).reshape(table.shape[1], -1)
        ends, start = np.zeros(table.nnz, bool), np.ones(len(rewards))
        return TableStore.from_entries(table, ends, rewards, interface, start, may_fall_short=True)

    def q(self, rough: Rough) -> np.ndarray:
        total = self.paid + rough.gamma * (self.hops @ rough.values)
        return (total / self.counts).reshape(rough.q.shape)


def sample_noisy(
    job: Extraction,
    interface: Interface,
    executor: Executor | None,
    assumed: Assumed,
    played: Play | None,
) -> Built:
    """Sample evenly, and then more where the outcome varies most in value, or does so nearby."""
    grid, n_actions = job.grid, len(job.actions)
    sums, draw = _Sums(grid.size * n_actions, grid.size), partial(_draw, job, executor)
    first = int(np.clip(_PROBES / len(sums.counts), LEAST, MOST))
    draw(sums, np.full(grid.size, first // 2), turn=0)
    half = copy.deepcopy(sums)
    draw(sums, np.full(grid.size, first - first // 2), turn=1)
    rough = Rough(sums.model(interface))
    rewards = (sums.paid_squared / first - (sums.paid / first) ** 2).clip(min=0)
    variances = (rough.variances() + rewards.reshape(rough.q.shape)).max(axis=1)
    need = ndimage.maximum_filter(variances.reshape(grid.shape), 5).ravel()
    errors = half.q(rough) - sums.q(rough)
    if first < MOST and need.any():
        more = np.minimum(_PROBES / n_actions * need / need.sum(), MOST - first)
        draw(sums, more.astype(int), turn=2)
    counts, starts = sums.counts.reshape(errors.shape), np.ones(grid.size, int)
    if played is not None:
        vertices, weights = grid.hop(*grid.locate(played.states))
        starts = np.bincount(vertices.ravel(), weights.ravel(), grid.size)
    sizes = sums.sizes.reshape(errors.shape) / counts
    findings = check_samples(rough, errors * np.sqrt(first / counts), sizes, counts, starts)
    steps = int(counts.sum()) * isinstance(job.dynamics, Prober)
    assumed = dataclasses.replace(assumed, noisy=True, steps=steps, prize=sums.prize)
    return Built(sums.model(interface), assumed, tuple(findings))


def _draw(
    job: Extraction, executor: Executor | None, sums: _Sums, per_vertex: np.ndarray, turn: int
) -> None:
    """All of a vertex's actions meet the same run of scenarios, so that noise favours none."""
    counts = np.repeat(per_vertex, len(job.actions))
    pairs = np.repeat(np.arange(len(counts)), counts)
    if not len(pairs):
        return
    so_far = np.arange(len(pairs)) - (np.cumsum(counts) - counts - sums.counts.astype(int))[pairs]
    rows = np.stack([pairs, first_scenario(pairs // len(job.actions)) + so_far])
    parts = np.array_split(rows, math.ceil(len(pairs) / _PROBES_PER_JOB), axis=1)
    work, hops = [(part, 3 * number + turn) for number, part in enumerate(parts)], []
    progress = Progress(f"A pass of sampling {job.grid}", FOR_A_GRID, len(pairs))
    with closing(map_on(executor, partial(_probe, Portable(job)), work)) as results, progress:
        for part, (found, rewards) in zip(parts, results, strict=True):
            hops.append(found)
            sums.add(part[0], rewards)
            progress.advance(len(rewards))
    rows, columns, chances = map(np.concatenate, zip(*hops, strict=True))
    sums.hops += sparse.csr_array((chances, (rows, columns)), sums.hops.shape)


def _probe(
    portable: Portable[Extraction], work: tuple[np.ndarray, int]
) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    job, ((pairs, scenarios), number) = portable.value, work
    grid, dynamics = job.grid, job.own_dynamics(number)
    vertices, actions = np.divmod(pairs, len(job.actions))
    points = grid.vertices(vertices[0], vertices[-1] + 1)[vertices - vertices[0]]
    rewards, ended = np.empty(len(pairs)), np.empty(len(pairs), bool)
    for action in np.unique(actions):
        rows, advance = actions == action, dynamics
        if isinstance(dynamics, Prober):
            prepare = dynamics.in_scenarios(scenarios[rows].tolist(), job.seed)
            advance = partial(dynamics, prepare=prepare)
        points[rows], rewards[rows], ended[rows] = call_dynamics(
            advance, points[rows], job.actions[action]
        )
    corners, chances = grid.hop(*grid.locate(points[~ended], job.hopping))
    places = np.repeat(pairs[~ended], corners.shape[1]), corners.ravel()
    hops = sparse.coo_array((chances.ravel(), places), (pairs[-1] + 1, grid.size))
    hops.sum_duplicates()
    return (hops.row, hops.col, hops.data), rewards
