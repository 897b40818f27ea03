"""Every kind of vector environment gives the same transitions."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3.common import vec_env

from qepi_agents import ApproxPI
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
}


@pytest.mark.parametrize("kind", KINDS)
def test_transitions_are_the_environments_own(kind):
    agent = ApproxPI(KINDS[kind](), seed=0)
    steps = []

    def on_step(step):
        steps.append(step)
        return True

    n_steps = 9 if kind == "next step" else 7  # two of those are spent on resets
    with agent._collecting(use_masking=True) as collector:
        batch = collector.collect(agent._model.policy, n_steps, agent._rng, on_step)
    n_envs = agent.n_envs
    assert batch.observations[:, 0] == pytest.approx([0, 1, 2, 0, 1, 2, 0] * n_envs, abs=1e-5)
    assert batch.rewards.tolist() == [1, 2, 3, 1, 2, 3, 1] * n_envs
    assert batch.terminated.tolist() == [0, 0, 1, 0, 0, 0, 0] * n_envs
    assert batch.last.tolist() == [0, 0, 1, 0, 0, 1, 1] * n_envs
    assert np.ravel(batch.final_observations) == pytest.approx([3, 3, 1] * n_envs, abs=1e-5)
    assert sum(step.timesteps for step in steps) == 7 * n_envs
    assert [episode for step in steps for episode in step.episodes] == [(6, 3)] * 2 * n_envs
    assert collector.time_limit == 3
