"""Every kind of vector environment gives the same transitions."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from stable_baselines3.common import vec_env

from qepi_agents import ApproxPI
from qepi_agents.common.adapter import VectorAdapter
from qepi_agents.common.vectors import as_vector
from tests.approx_envs import Counter


def gymnasium_vector(mode):
    return lambda: gym.vector.SyncVectorEnv([Counter] * 2, autoreset_mode=mode)


class Copying(Counter):
    """The two libraries keep the very array as the final observation."""

    def step(self, action):
        observation, *rest = super().step(action)
        return observation.copy(), *rest


KINDS = {
    "single": Counter,
    "next step": gymnasium_vector("NextStep"),
    "same step": lambda: gym.vector.SyncVectorEnv([Copying] * 2, autoreset_mode="SameStep"),
    "no autoreset": gymnasium_vector("Disabled"),
    "DummyVecEnv": lambda: vec_env.DummyVecEnv([Copying] * 2),
    "VecNormalize": lambda: vec_env.VecNormalize(vec_env.DummyVecEnv([Copying] * 2)),
    "VecMonitor outside": lambda: vec_env.VecMonitor(KINDS["VecNormalize"]()),
    "NormalizeReward": lambda: wrappers.NormalizeReward(Counter()),
    "in a DummyVecEnv": lambda: vec_env.DummyVecEnv([lambda: wrappers.NormalizeReward(Copying())]),
    "next step, scaled": lambda: wrappers.vector.NormalizeReward(KINDS["next step"]()),
    "next step, listed": lambda: wrappers.vector.DictInfoToList(KINDS["next step"]()),
    "same step, listed": lambda: wrappers.vector.DictInfoToList(KINDS["same step"]()),
}


def n_steps(kind):
    return 9 if "next step" in kind else 7  # two of those are spent on resets


@pytest.mark.parametrize("kind", KINDS)
def test_transitions_are_the_environments_own(kind):
    adapter = VectorAdapter(as_vector(KINDS[kind](), 1))
    adapter.reset()
    steps = [adapter.step(np.zeros(adapter.n_envs, int)) for _ in range(n_steps(kind))]
    real = [step for step in steps if step.is_real[-1]]

    def column(name):
        return [getattr(step, name)[-1].item() for step in real]

    assert column("observations") == [0, 1, 2, 0, 1, 2, 0]
    assert column("next_observations") == [1, 2, 3, 1, 2, 3, 1]
    assert column("rewards") == [1, 2, 3, 1, 2, 3, 1]
    assert column("terminated") == [0, 0, 1, 0, 0, 0, 0]
    assert column("truncated") == [0, 0, 0, 0, 0, 1, 0]
    assert column("is_first") == [1, 0, 0, 1, 0, 0, 1]
    episodes = [(each.total, each.statistics["l"]) for step in steps for each in step.episodes]
    assert episodes == [(6, 3)] * 2 * adapter.n_envs
    assert adapter.time_limit == 3


@pytest.mark.parametrize("kind", ["single", "same step", "VecNormalize"])
def test_a_batch_holds_one_trajectory_after_another(kind):
    agent = ApproxPI(KINDS[kind](), seed=0)
    n_envs = agent.n_envs
    ((batch, _),) = agent.learn(7 * n_envs)._window._batches
    assert batch.observations[:, 0].tolist() == [0, 1, 2, 0, 1, 2, 0] * n_envs
    assert batch.rewards.tolist() == [1, 2, 3, 1, 2, 3, 1] * n_envs
    assert batch.terminated.tolist() == [0, 0, 1, 0, 0, 0, 0] * n_envs
    assert batch.last.tolist() == [0, 0, 1, 0, 0, 1, 1] * n_envs
    assert np.ravel(batch.final_observations).tolist() == [3, 3, 1] * n_envs
