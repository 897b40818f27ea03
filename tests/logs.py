"""Logs of real steps, for the tests of learned models."""

import gymnasium as gym
import numpy as np

from qepi_envs import LearnedEnv

KEYS = ("observations", "actions", "rewards", "next_observations", "terminations", "truncations")


def record(env, steps, rule=None, randomness=0.0, seed=0):
    """Lists of what the environment gave. With no rule, every action is random."""
    env = gym.make(env) if isinstance(env, str) else env
    rng = np.random.default_rng(seed)
    env.action_space.seed(seed)
    observation, _ = env.reset(seed=seed)
    rows = []
    for _ in range(steps):
        is_random = rule is None or rng.random() < randomness
        action = env.action_space.sample() if is_random else rule(observation)
        reached, reward, terminated, truncated, _ = env.step(action)
        rows.append((observation, action, reward, reached, terminated, truncated))
        observation = env.reset()[0] if terminated or truncated else reached
    return dict(zip(KEYS, map(list, zip(*rows, strict=True)), strict=True))


def learned(env, steps, *args, **options):
    env = gym.make(env) if isinstance(env, str) else env
    log = record(env, steps, *args, **options)
    return LearnedEnv(log, env.observation_space, env.action_space)


def blind_pole():
    """CartPole with its speeds hidden."""
    env = gym.make("CartPole-v1")
    return gym.wrappers.TransformObservation(env, lambda o: o[::2], gym.spaces.Box(-5, 5, (2,)))
