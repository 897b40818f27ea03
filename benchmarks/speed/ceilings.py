"""How near the kernels come to what this machine can do."""

import numba
import numpy as np

from benchmarks.measuring import best_time
from benchmarks.results import Result
from benchmarks.speed.peers import GAMMA, car
from qepi_envs.bellman import backup, blur, sweeps
from qepi_envs.bellman.tolerance import Tolerance
from qepi_envs.compiling import in_parts
from qepi_envs.mdp.finite import store_of
from qepi_envs.mdp.grid_store import model_bytes


@numba.njit(nogil=True, fastmath={"contract"})
def _multiply_add(lanes: np.ndarray, rounds: int) -> None:
    """8 fused multiply-adds per number and round, with nothing leaving the L1 cache."""
    scale, shift = np.float32(0.999), np.float32(0.001)
    for _ in range(rounds):
        for i in range(len(lanes)):
            x = lanes[i]
            for _ in range(8):
                x = x * scale + shift
            lanes[i] = x


def ceilings(grid: int) -> Result:
    """The sweep runs on one core and streams the model. The blur runs on all and computes."""
    mdp = car(grid)
    model, values = store_of(mdp).arrays, np.zeros(mdp.n_states)
    moved = model_bytes(mdp.grid, mdp.n_actions, 1) + 2 * values.nbytes  # type: ignore[arg-type]
    strips = sweeps.schedule(model)
    strips.flow[:] = 0

    def full_sweep() -> None:
        strips.stale[:] = True
        backup.sweep_strips(model, GAMMA, values, strips, 1, Tolerance(0.0, 0.0))

    stream = np.ones(moved // 8)
    images = np.random.default_rng(0).random((3, grid, grid), np.float32)
    taps = blur.gaussian_taps(10, 4)
    blur_flops = images.size * 2 * (3 * len(taps) - 2)  # an add, a multiply and an add per pair
    rounds, threads = 32 * grid, in_parts(lambda *_: None, 1024, work=2**40)

    def peak() -> None:
        in_parts(lambda *_: _multiply_add(np.ones(2048, np.float32), rounds), 1024, work=2**40)

    return {
        "sweep_GB_per_s": moved / best_time(full_sweep) / 1e9,
        "one_core_read_GB_per_s": moved / best_time(stream.max) / 1e9,
        "blur_GFLOPS": blur_flops / best_time(lambda: blur.blur(images, [taps] * 2, ())) / 1e9,
        "peak_GFLOPS": len(threads) * rounds * 2048 * 16 / best_time(peak) / 1e9,
    }
