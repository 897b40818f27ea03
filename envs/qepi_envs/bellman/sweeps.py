"""Which states an in-place sweep needs to visit.

Most values converge within a few sweeps, and the rest of the time goes on a few slow cells. So
states are cut into strips, and a strip is visited only when a strip that it reads has changed.
"""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from qepi_envs.bellman.backup import STRIP, STRIP_BITS, residual, sweep_strips
from qepi_envs.bellman.tolerance import Tolerance
from qepi_envs.compiling import kernel
from qepi_envs.mdp.store import ENDED, Arrays, GridArrays


class Schedule(NamedTuple):
    stale: np.ndarray  # per strip: something that it reads has changed
    flow: np.ndarray  # per strip: the only direction worth sweeping it in, or 0 for both
    unreported: (
        np.ndarray
    )  # per strip: small changes, summed, since its readers were last made stale
    reader_starts: np.ndarray  # CSR: for each strip, the strips that have a target in it
    readers: np.ndarray
    offsets: np.ndarray  # rows of (below, above): a target t reads states t + below to t + above


def sweep_in_place(
    model: Arrays, gamma: float, values: np.ndarray, tolerance: Tolerance, first: int = 0
) -> Iterator[tuple[int, float]]:
    """Sweep in place, each way in turn. Yields each sweep's visits and largest change."""
    strips = schedule(model)
    for sweep in itertools.count(first):
        direction = -1 if sweep % 2 else 1
        yield sweep_strips(model, gamma, values, strips, direction, tolerance)
        if not strips.stale.any():
            return


def sweep_until_converged(
    model: Arrays, gamma: float, values: np.ndarray, tolerance: Tolerance
) -> Iterator[tuple[int, float]]:
    """Go on until every residual is within its limit, which may be far below its neighbours'."""
    moved = True
    while moved and not residual(model, gamma, values, tolerance)[1]:
        moved = False
        for visits, change in sweep_in_place(model, gamma, values, tolerance):
            moved |= change > 0
            yield visits, change


def schedule(model: Arrays) -> Schedule:
    """A schedule with every strip stale."""
    n_states, n_actions = model.rewards.shape
    firsts = np.append(np.arange(0, n_states, STRIP), n_states)
    if isinstance(model, GridArrays):
        starts = firsts * n_actions * (model.samples or 1)
        sides = itertools.product(*((0, int(stride)) for stride in model.strides[:-1]))
        offsets = np.array([(below, below + 1) for below in map(sum, sides)])
    else:
        starts = np.append(model.row_starts[:: STRIP * n_actions], model.row_stops[-1])
        starts = starts.astype(np.int64)
        offsets = np.zeros((1, 2), np.int64)
    n_strips = len(firsts) - 1
    flow = np.zeros(n_strips, np.int8)
    sources = np.empty(len(model.targets), np.int32)  # pages that stay unused cost no memory
    source_starts = np.zeros(n_strips + 1, np.int64)
    _find_sources(model.targets, starts, STRIP_BITS, flow, sources, source_starts)
    count = source_starts[-1]
    reads = (np.ones(count, bool), sources[:count], source_starts)
    read_by = sparse.csr_array(reads, shape=(n_strips, n_strips)).tocsc()
    readers = read_by.indptr.astype(np.int64), read_by.indices.astype(np.uint32)
    return Schedule(np.ones(n_strips, bool), flow, np.zeros(n_strips), *readers, offsets)


@kernel
def _find_sources(
    targets: Any, starts: Any, strip_bits: int, flow: Any, sources: Any, source_starts: Any
) -> None:
    """List, as CSR, the strips in which each strip has a target."""
    last_reader = np.full(len(flow), -1, np.int32)
    count = 0
    for strip in range(len(flow)):
        behind = ahead = False
        for target in targets[starts[strip] : starts[strip + 1]]:
            source = target >> strip_bits
            if target != ENDED and last_reader[source] != strip:
                last_reader[source] = strip
                sources[count] = source
                count += 1
                behind = behind or source <= strip
                ahead = ahead or source >= strip
        source_starts[strip + 1] = count
        # A strip that reads only earlier strips gains most in a forward sweep, and vice versa.
        flow[strip] = int(behind) - int(ahead)
