"""The packages leave the user's process as they found it."""

import json
import multiprocessing
import subprocess
import sys
import threading

import gymnasium as gym
import numpy as np
import pytest

from qepi_agents import QEPI, VI, ApproxQEPI
from qepi_envs.extraction.source import Source
from qepi_envs.options import Options
from qepi_envs.progress import Bar
from qepi_envs.simulation.generators import borrowed_generators
from tests.oracles import CAR, coarse
from tests.test_layers import FILES

SCRIPT = """
import json, multiprocessing, sys, threading, warnings
import qepi_agents.cli
from qepi_agents import *

warnings.simplefilter("ignore")
for planner in (VI, SoftVI, PI):
    agent = planner("MountainCar-v0", grid=4).learn(progress_bar=True)
evaluate(agent, "MountainCar-v0", n_episodes=1)
ApproxPI("CartPole-v1", features=8).learn(64, progress_bar=True)
for kind, path in zip((QEPI, ApproxQEPI), sys.argv[1:]):
    kind.load(path, "MountainCar-v0").predict([-0.5, 0.0])
print(json.dumps({
    "packages": sorted({name.partition(".")[0] for name in sys.modules}),
    "start method": multiprocessing.get_start_method(allow_none=True),
    "threads": [thread.name for thread in threading.enumerate()],
}))
"""


@pytest.mark.slow
@coarse
def test_planning_and_predicting_leave_no_trace_and_import_no_ocean(tmp_path):
    options = {"sampler": "sqa", "sampler_kwargs": {"num_sweeps": 20}, "seed": 0}
    paths = [tmp_path / "qepi.zip", tmp_path / "approx.zip"]
    QEPI(CAR, grid=3, gamma=0.5, **options).learn().save(paths[0])
    ApproxQEPI(CAR, **options).save(paths[1])
    run = subprocess.run([sys.executable, "-c", SCRIPT, *paths], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
    after = json.loads(run.stdout)
    assert not {"dimod", "dwave", "minorminer", "torch"}.intersection(after["packages"])
    assert after["start method"] is None
    assert all(name.startswith(("MainThread", "qepi")) for name in after["threads"])


def test_a_loaded_agent_checks_its_samplers_options_before_it_samples(tmp_path):
    QEPI(CAR, grid=3).save(tmp_path / "agent")
    agent = QEPI.load(tmp_path / "agent", CAR, sampler_kwargs={"num_sweep": 5})
    with pytest.raises(ValueError, match="Did you mean 'num_sweeps'"):
        agent.learn()


def test_every_bar_is_ours():
    users = [name for name, path in FILES.items() if "import tqdm" in path.read_text()]
    assert users == ["qepi_envs.progress"]


class Room(gym.Env):
    """Sixteen cells, shown as an image. The way out is in the far corner."""

    action_space = gym.spaces.Discrete(4)

    def __init__(self, side=4, dtype=np.uint8, shade=255):
        self.observation_space = gym.spaces.Box(0, np.ceil(shade), (side, side, 3), dtype)
        self.shade = shade

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.cell = np.zeros(2, int)
        return self.image(), {}

    def step(self, action):
        self.cell = np.clip(self.cell + [(0, 1), (1, 0), (0, -1), (-1, 0)][action], 0, 3)
        return self.image(), -1.0, bool(self.cell.min() == 3), False, {}

    def image(self):
        image = np.zeros_like(self.observation_space.low)
        width = len(image) // 4
        top, left = self.cell * width
        image[top : top + width, left : left + width] = self.shade
        return image


@pytest.mark.parametrize(("dtype", "shade"), [(np.uint8, 255), (np.float32, 0.7)])
def test_a_room_shown_as_an_image_keeps_each_frame_once(dtype, shade, monkeypatch):
    env = gym.wrappers.TimeLimit(Room(40, dtype, shade), 20)
    steps = Source(env, Options()).rollout().steps
    assert len({id(each) for s in steps for each in (s.observation, s.next_observation)}) <= 16

    monkeypatch.delattr(Source, "observed")  # it would hold every frame in float64
    values = VI(env, gamma=0.5).learn().action_values(env.reset()[0])
    assert values.max() == pytest.approx(-2 * (1 - 0.5**6), abs=1e-3)


def test_a_child_forked_while_another_thread_builds_a_model_can_build_one():
    building, forked = threading.Event(), threading.Event()

    def hold_locks():
        with borrowed_generators(Room(), 0), Bar.get_lock():
            building.set()
            forked.wait()

    other = threading.Thread(target=hold_locks)
    child = multiprocessing.get_context("fork").Process(target=VI, args=[Room()])
    other.start()
    building.wait()
    child.start()
    forked.set()
    other.join()
    child.join(60)
    child.kill()
    assert child.exitcode == 0
