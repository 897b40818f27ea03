"""Trains PPO on MountainCar for half a minute, and shows where it loses against a planner.

python examples/where_ppo_loses.py [TIMESTEPS] [PICTURE]
"""

import sys

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecNormalize

from qepi_agents import VI, plot, regret

ENV_ID = "MountainCar-v0"


def main(timesteps=100_000, picture="where-ppo-loses.png", episodes=100):
    env = VecNormalize(make_vec_env(ENV_ID, n_envs=16, seed=0))
    tuned = {"n_steps": 16, "gae_lambda": 0.98, "n_epochs": 4}  # by RL Zoo
    ppo = PPO("MlpPolicy", env, seed=0, device="cpu", **tuned).learn(int(timesteps))
    planner = VI(ENV_ID).learn()

    print(regret(ppo, planner, ENV_ID, episodes))
    plot(planner, policy=ppo).savefig(picture)
    print(f"Saved {picture}")


if __name__ == "__main__":
    torch.set_num_threads(1)  # more only slow so small a network down
    main(*sys.argv[1:3])
