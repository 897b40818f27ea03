"""Copies leave nothing out in silence, and touch nothing that the user owns."""

import csv
import gc
import random
import shutil
import subprocess
import sys
import threading
import tracemalloc
import weakref
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import gymnasium as gym
import matplotlib.path
import numpy as np
import pandas as pd
import pygame
import pytest
from gymnasium import spaces, wrappers
from matplotlib.figure import Figure

from qepi_agents import VI, evaluate
from qepi_envs import FiniteMDP, ModelError
from tests.mazes import KINDS, MOVES, Maze, Risky
from tests.toy_envs import Rule, Slider


def earned(env, **options):
    return evaluate(VI(env, **options).learn(), env, 1, max_steps=50).mean


def rock_as_mask():
    mask = pygame.Mask((6, 6))
    mask.draw(pygame.Mask((1, 5), fill=True), (2, 0))
    return mask


def rock_as_surface():
    surface = pygame.Surface((6, 6))
    surface.fill("red", (2, 0, 1, 5))
    return surface


ROCKS = {
    "Path": (
        lambda: matplotlib.path.Path([(1.5, -1), (2.5, -1), (2.5, 4.5), (1.5, 4.5)]),
        lambda rock, cell: rock.contains_point(cell),
    ),
    "Mask": (rock_as_mask, lambda rock, cell: rock.get_at(cell)),
    "Surface": (rock_as_surface, lambda rock, cell: rock.get_at(cell).r),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", ROCKS)
def test_geometry_from_a_drawing_library_is_part_of_the_world(kind):
    def walk(env, cell, action):
        target = tuple(np.clip(np.add(cell, MOVES[action]), 0, 5).tolist())
        cell = target if env.rock is None or not ROCKS[kind][1](env.rock, target) else cell
        return cell, -1, cell == (5, 0), False

    env = Rule(walk, KINDS["Tuple"][0], spaces.Discrete(4), lambda _: (0, 0))
    env.rock = ROCKS[kind][0]()
    assert earned(env) == -15


@pytest.mark.slow
@pytest.mark.parametrize("base", [Maze, Slider])
def test_steps_may_draw_and_log(base, tmp_path, monkeypatch):
    class Busy(base):
        def step(self, action):
            with self.lock:
                self.screen.fill("white")
                self.clock.tick(1)
                self.line.set_data([0], [action])
                self.line.figure.canvas.draw_idle()
                print(action, file=self.log, flush=True)
                self.rows.writerow([action])
            return super().step(action)

    monkeypatch.setenv("SDL_VIDEODRIVER", "dummy")
    env = Busy()
    env.screen, env.clock = pygame.display.set_mode((40, 40)), pygame.time.Clock()
    (env.line,), env.lock = Figure().add_subplot().plot([]), threading.Lock()
    with (tmp_path / "log").open("w") as env.log:
        env.log.write("mine")
        env.rows = csv.writer(env.log)
        agent = VI(env, **{"grid": 21} if base is Slider else {}).learn()
    assert evaluate(agent, base(), 1).mean == (-15 if base is Maze else -10)
    assert (tmp_path / "log").read_text() == "mine"
    assert env.screen.get_at((0, 0))[:3] == (0, 0, 0)
    assert not len(env.line.get_xdata())
    pygame.display.quit()


def test_a_step_that_reads_from_a_window_is_told():
    env = Rule(lambda env, x, a: (x, 2 * env.clock.tick(), True, False))
    env.clock = pygame.time.Clock()
    with pytest.raises(ModelError, match="cannot read from the user's Clock"):
        VI(env)


class Folder:
    def __init__(self, path):
        self.path = path

    def __del__(self):
        shutil.rmtree(self.path, ignore_errors=True)


@pytest.mark.slow
@pytest.mark.parametrize("base", [Maze, Slider])
def test_no_copy_runs_a_finaliser(base, tmp_path):
    closed = []
    env = type("Tidy", (base,), {"__del__": lambda self: closed.append(self.close())})()
    env.scratch = Folder(tmp_path)
    VI(env, **{"grid": 11} if base is Slider else {}).learn()
    gc.collect()
    assert tmp_path.exists()
    assert not closed


def test_a_constructor_that_may_erase_a_log_is_not_run_again(tmp_path):
    class Logged(Maze):
        def __init__(self):
            super().__init__(*KINDS["Tuple"])
            self.log, self.feed = (tmp_path / "log").open("w"), (n for n in range(9))

    env = gym.make(gym.envs.registration.EnvSpec("Logged-v0", Logged))
    with env.unwrapped.log as log:
        print("mine", file=log, flush=True)
        with pytest.raises(ModelError, match="constructor then runs again"):
            VI(env)
        assert (tmp_path / "log").read_text() == "mine\n"
        env.unwrapped.feed = None
        assert VI(env).learn().converged
    assert (tmp_path / "log").read_text() == "mine\n"


def test_a_recorder_records_nothing():
    recorded = []
    step = lambda self, action: recorded.append(action) or self.env.step(action)  # noqa: E731
    collector = type("DataCollector", (gym.Wrapper,), {"__module__": "minari.x", "step": step})
    assert VI(type("Mine", (collector,), {})(gym.make("CliffWalking-v1"))).learn().converged
    assert not recorded


@pytest.mark.slow
def test_spaces_on_the_class_keep_their_generators():
    env = Risky(draw=lambda env: env.action_space.np_random.random())
    env.action_space.seed(123)
    before = env.action_space.np_random.bit_generator.state
    VI(env).learn()
    assert env.action_space.np_random.bit_generator.state == before


@pytest.mark.slow
def test_agents_in_two_threads_leave_the_global_generators_alone():
    def learn(_):
        return VI(Risky(draw=lambda _: np.random.random())).learn().values.tolist()  # noqa: NPY002

    before = random.getstate(), np.random.get_state()[1].tobytes()  # noqa: NPY002
    with ThreadPoolExecutor(2) as threads:
        first, second = threads.map(learn, range(2))
    assert first == second
    assert before == (random.getstate(), np.random.get_state()[1].tobytes())  # noqa: NPY002


def test_a_copy_that_restores_itself_does_not_render():
    class Shown(Slider):
        render_mode = "human"

        def __setstate__(self, state):
            vars(self).update(state, render_mode="human")

        def step(self, action):
            assert self.render_mode is None
            return super().step(action)

    assert VI(Shown(), grid=11).learn().converged


def test_a_weak_reference_leads_to_the_copy():
    env = Rule(lambda env, x, a: (x, env.me.steps * a, True, False))
    env.me, env.steps = weakref.proxy(env), -5
    assert VI(env).learn().q_values[0].tolist() == [0, 1]


def test_a_lone_getstate_may_drop_what_cannot_be_copied():
    class Lean(Maze):
        __module__ = "pygame_maze"

        def __getstate__(self):
            return {name: value for name, value in vars(self).items() if name != "feed"}

    env = Lean()
    env.feed = (n for n in range(9))
    assert earned(env) == -15


@pytest.mark.slow
def test_learning_goes_on_in_a_thread_that_outlives_the_main_one():
    script = (
        "import threading, time; from qepi_agents import VI\n"
        "def learn():\n"
        "    threading.main_thread().join()\n"
        "    print(VI('MountainCar-v0', grid=400).learn().converged)\n"
        "threading.Thread(target=learn).start()"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.stdout == "True\n", done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("opaque", [False, True])
def test_snapshots_share_a_data_frame(opaque):
    def trade(env, x, action):
        env.market.hour = x[0] + 1
        price = env.market.frame["price"].iat[x[0]]
        if opaque:
            env.last = bytearray(x)
        return (x[0] + 1, int(action)), price * (x[1] - action), x[0] == 47, False

    env = Rule(trade, spaces.MultiDiscrete([49, 2]), start=lambda _: (0, 0), show=np.array)
    frame = pd.DataFrame({"price": np.arange(100_000) % 2 + 1.0, "other": 0.0})
    env.market = SimpleNamespace(frame=frame, hour=0)
    tracemalloc.start()
    mdp, (_, peak) = FiniteMDP.from_env(env), tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 12 * frame.memory_usage().sum()
    assert evaluate(VI(mdp).learn(), env, 1).mean == 24


@pytest.mark.slow
@pytest.mark.parametrize("kind", [float, "datetime64[ns]"])
@pytest.mark.parametrize("order", "CF")
def test_snapshots_share_a_large_array(kind, order):
    def spread(env, x, action):
        return min(2 * x + 1 + int(action), 255), 1.0 * action, x >= 127, False

    env = Rule(spread, spaces.Discrete(256))
    env.terrain = np.zeros((500, 500), kind, order)
    tracemalloc.start()
    mdp, (_, peak) = FiniteMDP.from_env(env), tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert mdp.n_states == 256
    assert peak < 12 * env.terrain.nbytes


def test_a_write_to_a_large_array_is_seen_though_the_next_step_undoes_it():
    def walk(env, x, action):
        was_on_the_mat, x = env.marks[0], min(max(x + 2 * int(action) - 1, 0), 80)
        env.marks[0] = x == 70
        return x, was_on_the_mat, False, False

    env = Rule(walk, spaces.Discrete(81))
    env.marks = np.zeros(1000)
    assert np.flatnonzero(FiniteMDP.from_env(env).rewards.ravel()).tolist() == [140, 141]


def test_what_seemed_constant_is_copied_once_it_changes():
    def collect(env, x, action):
        at = min(max(x[0] + 2 * int(action) - 1, 0), 60)
        paid, env.coins[at] = env.coins[at], 0 if at == 60 else env.coins[at]
        return (at, int(env.coins[60] == 0)), 5 * paid * (at == 60) - 0.01, False, False

    def start(env):
        env.coins[:] = 1
        return 0, 0

    env = Rule(collect, spaces.MultiDiscrete([61, 2]), start=start, show=np.array)
    env.coins = np.ones(1000)
    assert FiniteMDP.from_env(wrappers.TimeLimit(env, 200)).n_states == 60 + 61
