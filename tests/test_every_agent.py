"""Every agent goes through every tool, on every form of environment that we accept.

A new agent joins with one line in `AGENTS`. Each agent meets each form, and the kind of mask and
the tools that are slow take turns, so that every pair of these occurs without every combination.
"""

import io
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import gymnasium as gym
import numpy as np
import onnxruntime
import pytest
from gymnasium import spaces
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecNormalize

import qepi_agents as qa
from qepi_agents.common.view import plan_of

MASKS = (None, "method", "info", "observation")
# For each: what makes it, how long it learns, and the masks that it can take.
AGENTS = {
    "VI": (qa.VI, None, MASKS),
    "SoftVI": (partial(qa.SoftVI, grid=2, sigma=0.1), None, MASKS[:2]),  # a grid needs the method
    "PI": (qa.PI, None, MASKS),
    "QEPI": (partial(qa.QEPI, gamma=0.5), None, MASKS),
    "ApproxPI": (partial(qa.ApproxPI, gamma=0.5), 320, MASKS),
    "ApproxQEPI": (partial(qa.ApproxQEPI, gamma=0.5, sampler_kwargs={"num_reads": 1}), 320, MASKS),
    "Dyna": (qa.Dyna, 201, MASKS),
}
LIMIT = 7
BEST = 3 * 2 + 4 * 1  # in 7 steps, of which the second, fourth and sixth have a light


class Lights(gym.Env):
    """A light is off and on in turn. Action 0 pays 1 while it is off, and 1 pays 2 while it is on.

    A mask rules out a third action while the light is on, and taking it then is an error. Only a
    time limit ends an episode, so a tool that loses the limit gets another return.
    """

    def __init__(self, mask=None):
        self.where = mask
        self.action_space = spaces.Discrete(3)
        self.observation_space = spaces.Box(0, 1, (1,), np.int64)
        if mask == "observation":
            parts = {"light": self.observation_space, "action_mask": spaces.Box(0, 1, (3,))}
            self.observation_space = spaces.Dict(parts)
        self.light = 0

    def mask(self):
        return np.float32([1, 1, not (self.where and self.light > 0.5)])

    def show(self):
        light = np.array([self.light])
        if self.where == "observation":
            return {"light": light, "action_mask": self.mask()}, {}
        return light, {"action_mask": self.mask()} if self.where == "info" else {}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.light = 0
        return self.show()

    def step(self, action):
        assert self.mask()[action], "illegal"
        reward = (1.0 + self.light) * (action == round(self.light))
        self.light = 1 - self.light
        observation, info = self.show()
        return observation, reward, False, False, info


class LightsWithMethod(Lights):
    def action_masks(self):
        return self.mask()


def lights(mask):
    return (LightsWithMethod if mask == "method" else Lights)(mask)


def registered(mask, limit):
    name = f"Lights-{mask}-{limit}-v0"
    if name not in gym.registry:
        gym.register(name, f"{__name__}:lights", max_episode_steps=limit, kwargs={"mask": mask})
    return name


def instance(mask):
    """Its time limit is not the one that its id has."""
    return gym.make(registered(mask, 3 * LIMIT), max_episode_steps=LIMIT)


def two(mask):
    return [partial(instance, mask)] * 2


FORMS = {
    "id": lambda mask: registered(mask, LIMIT),
    "instance": instance,
    "DummyVecEnv": lambda mask: DummyVecEnv(two(mask)),
    "SyncVectorEnv": lambda mask: gym.vector.SyncVectorEnv(two(mask)),
    "VecNormalize": lambda mask: VecNormalize(DummyVecEnv(two(mask))),
    "SubprocVecEnv": lambda mask: SubprocVecEnv(two(mask), "fork"),
    "AsyncVectorEnv": lambda mask: gym.vector.AsyncVectorEnv(two(mask), context="fork"),
}
CASES = [
    pytest.param(
        name, form, masks[(row + column) % len(masks)], (row + 2 * column) % 3, id=f"{name}-{form}"
    )
    for row, (name, (*_, masks)) in enumerate(AGENTS.items())
    for column, form in enumerate(FORMS)
]


@pytest.fixture(scope="module")
def pool():
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as executor:
        executor.submit(int).result()  # it starts now, and knows none of the ids
        yield executor


@pytest.mark.slow
@pytest.mark.parametrize(("name", "form", "mask", "turn"), CASES)
def test_every_tool_gives_the_best_return(name, form, mask, turn, pool, monkeypatch, request):
    make, steps, _ = AGENTS[name]
    env = FORMS[form](mask)
    request.addfinalizer(getattr(env, "close", int))
    agent = make(env, seed=0).learn(steps)
    assert qa.evaluate(agent, env, 2).returns.tolist() == [BEST] * 2

    agent.save(file := io.BytesIO())
    loaded = type(agent).load(file)
    assert qa.evaluate(loaded, instance(mask), 1).mean == BEST
    check_export(loaded, mask)

    if turn == 0:
        planner = agent if plan_of(agent) else qa.VI(env).learn()
        assert qa.regret(loaded, planner, env, 2).gap == 0
        idle = qa.regret(lambda _: 0, planner, instance(mask), 2)
        assert idle.gap == BEST - 4
    elif turn == 1:
        contest = {"new": make, "trained": loaded}
        options = {"total_timesteps": steps or 1, "seeds": 1, "n_episodes": 2, "curve": False}
        for executor in (None, pool):
            rows = qa.compare(env, contest, executor=executor, **options).rows
            assert [row.mean for row in rows.values()] == [BEST] * 2
    else:
        monkeypatch.setattr("qepi_agents.imitation.pretrain._ROUNDS", 2)
        is_for_ppo = not isinstance(env, gym.vector.VectorEnv)
        policy = "MultiInputPolicy" if mask == "observation" else "MlpPolicy"
        model = PPO(policy, env if is_for_ppo else instance(mask), seed=0)
        qa.pretrain(model, loaded, total_timesteps=60)
        assert qa.evaluate(model, model.get_env(), 1).mean == BEST


def check_export(agent, mask):
    """An agent that needs its masks is refused. Any other's file takes raw observations."""
    if mask and not plan_of(agent):
        with pytest.raises(ValueError, match="action masks"):
            qa.export_onnx(agent, io.BytesIO())
        return
    qa.export_onnx(agent, file := io.BytesIO())
    session = onnxruntime.InferenceSession(file.getvalue())
    rows = np.array([[1, 1, 1, 0], [1, 1, 0, 1]], float) if mask == "observation" else [[0], [1]]
    assert session.run(None, {"observation": np.array(rows)})[0].tolist() == [0, 1]
