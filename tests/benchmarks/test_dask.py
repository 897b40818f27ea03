"""Two workers on loopback give the local results, also when one of them is killed part-way."""

import json
import warnings
from pathlib import Path

import numpy as np
import psutil
import pytest
from click.testing import CliRunner
from distributed import Client, LocalCluster

from benchmarks.paper.__main__ import main
from benchmarks.results import Results
from qepi_agents import QEPI, VI, compare
from qepi_envs import GridMDPWrapper
from tests.oracles import CAR, assert_same_model, coarse
from tests.toy_envs import Slider


@pytest.fixture(scope="module")
def cluster():
    root = str(Path(__file__).parents[2])
    layout = {"n_workers": 2, "threads_per_worker": 1, "env": {"PYTHONPATH": root}}
    loopback = {"host": "127.0.0.1", "dashboard_address": None}
    http = {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(**layout, **loopback, **http) as cluster, Client(cluster) as client:
        client.wait_for_workers(2)
        yield cluster, client


def kill_a_worker(cluster):
    """Only ever a process that this cluster started. Its nanny starts another."""
    living = (nanny.pid for nanny in cluster.workers.values() if nanny.pid)
    psutil.Process(next(living)).kill()


@pytest.mark.slow
def test_probing(cluster):
    def build(**options):
        return GridMDPWrapper(Slider(noise=0.05), 300, samples=12, **options).mdp

    assert_same_model(build(executor=cluster[1].get_executor()), build(), atol=0)


@pytest.mark.slow
def test_compare_keeps_the_warnings_of_its_runs(cluster):
    def make(env, seed):
        warnings.warn("Mind the ice.", stacklevel=1)
        return VI(env)

    result = compare("FrozenLake-v1", {"a": make}, n_episodes=1, executor=cluster[1].get_executor())
    assert "a warned on seeds 0, 1, 2: Mind the ice." in str(result)


@pytest.mark.slow
@coarse
def test_sampling(cluster):
    def kill_part_way(scope, _):
        if scope["self"].num_timesteps == 3:
            kill_a_worker(cluster[0])

    options = {"grid": 8, "max_variables": 64, "gamma": 0.7, "seed": 0}
    spread = QEPI(CAR, executor=cluster[1].get_executor(), **options).learn(callback=kill_part_way)
    assert spread.num_timesteps > 3
    np.testing.assert_array_equal(spread.values, QEPI(CAR, **options).learn().values)


@pytest.mark.slow
def test_benchmark_jobs(cluster, tmp_path, monkeypatch):
    def run(folder, *where):
        arguments = ["residual", "--tiny", "--out", str(tmp_path / folder), *where]
        assert CliRunner().invoke(main, arguments, catch_exceptions=False).exit_code == 0
        return json.loads((tmp_path / folder / "paper-4-residual-sa.json").read_text())

    def add_and_kill(self, job, result, add=Results.add):
        if not self._content["jobs"]:
            kill_a_worker(cluster[0])
        add(self, job, result)

    local = run("local", "--workers", "0")
    cluster[1].wait_for_workers(2)
    monkeypatch.setattr(Results, "add", add_and_kill)
    assert run("dask", "--scheduler", cluster[0].scheduler_address) == local
