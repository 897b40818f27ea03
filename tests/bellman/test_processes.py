"""Imports, threads, forks and the cache of compiled kernels."""

import multiprocessing
import os
import subprocess
import sys

import numpy as np
import pytest

from qepi_agents import QEPI, VI, SoftVI
from tests.oracles import CAR

# One state that pays 1 for ever, so that few kernels are compiled.
SOLVE = "from qepi_agents import VI; print(VI([[[(1, 0, 1, False)]]], gamma=0.5).learn().values[0])"


def start(code, **settings):
    environment = {**os.environ, **settings}
    return subprocess.Popen([sys.executable, "-c", code], env=environment, stdout=subprocess.PIPE)


def printed(process):
    output = process.communicate()[0].decode()
    assert process.returncode == 0
    return output


@pytest.mark.slow
def test_the_core_imports_no_extra():
    code = f"""
import sys, qepi_agents.cli, qepi_agents as q
env = q.QEPI({CAR!r}, grid=4).learn().get_env()
env.reset(); env.step([1]); env.close()
print(*sys.modules)"""
    extras = {"torch", "stable_baselines3", "matplotlib", "dwave.system", "distributed"}
    assert not extras & set(printed(start(code)).split())


@pytest.mark.slow
def test_first_runs_at_once_and_with_nowhere_to_cache(tmp_path):
    sharing = [start(SOLVE, NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2)]
    # Root can write anywhere, so a read-only machine is played by a locator that finds nothing.
    read_only = start(SOLVE, NUMBA_CACHE_LOCATOR_CLASSES="IPythonCacheLocator")
    for process in (*sharing, read_only):
        assert float(printed(process)) == pytest.approx(2, abs=1e-3)
    assert list(tmp_path.rglob("*.nbi"))


def solve_on_threads():
    return VI(CAR, grid=600).learn().values


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_kernels_survive_a_fork():
    before = solve_on_threads()
    with multiprocessing.get_context("fork").Pool(1) as pool:
        np.testing.assert_array_equal(pool.apply_async(solve_on_threads).get(60), before)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::qepi_agents.ConvergenceWarning")
@pytest.mark.parametrize(
    ("algorithm", "options"),
    [(VI, {"grid": 601}), (SoftVI, {"grid": 601, "sigma": 3}), (QEPI, {"max_variables": 200})],
)
def test_results_do_not_depend_on_the_threads(algorithm, options, monkeypatch):
    def solve(threads):
        for module in ("qepi_envs.parallel", "qepi_envs.compiling"):
            monkeypatch.setattr(f"{module}.thread_count", lambda: threads)
        return algorithm(CAR, seed=0, **options).learn(12).q_values

    np.testing.assert_array_equal(solve(1), solve(3))
