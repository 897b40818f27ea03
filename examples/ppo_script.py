"""The usual Stable-Baselines3 script for MountainCar, with one body for PPO and the planners.

python examples/ppo_script.py [TIMESTEPS] [FOLDER]
"""

import sys
import time
from pathlib import Path

import torch
from stable_baselines3 import PPO
from stable_baselines3.common.callbacks import CheckpointCallback, EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import VecNormalize

from qepi_agents import PI, QEPI, VI, SoftVI

ENV_ID = "MountainCar-v0"


def train_and_test(Algo, timesteps, folder, every=10_000, episodes=20):
    """Returns the best model's mean return, and the seconds that training took."""
    env = VecNormalize(make_vec_env(ENV_ID, seed=0))
    eval_env = VecNormalize(make_vec_env(ENV_ID, seed=1), training=False, norm_reward=False)
    callbacks = [
        EvalCallback(
            eval_env, eval_freq=every, best_model_save_path=folder, log_path=folder, verbose=0
        ),
        CheckpointCallback(save_freq=every, save_path=folder),
    ]
    start = time.perf_counter()
    model = Algo("MlpPolicy", env, seed=0, tensorboard_log=f"{folder}/tensorboard")
    model.learn(total_timesteps=timesteps, callback=callbacks)
    seconds = time.perf_counter() - start
    env.save(f"{folder}/statistics.pkl")

    model = Algo.load(f"{folder}/best_model")
    env = VecNormalize.load(f"{folder}/statistics.pkl", make_vec_env(ENV_ID, seed=2))
    env.training = env.norm_reward = False
    return evaluate_policy(model, env, n_eval_episodes=episodes)[0], seconds


if __name__ == "__main__":
    timesteps = int(sys.argv[1]) if len(sys.argv) > 1 else 20_000
    logs = Path(sys.argv[2] if len(sys.argv) > 2 else "logs")
    torch.set_num_threads(1)  # more only slow so small a network down
    print(f"{'agent':<8}{'return':>9}{'seconds':>9}")
    for Algo in (PPO, VI, SoftVI, PI, QEPI):
        mean, seconds = train_and_test(Algo, timesteps, str(logs / Algo.__name__))
        print(f"{Algo.__name__:<8}{mean:>9.1f}{seconds:>9.1f}")
    print(f"\nPPO had stock settings and {timesteps:,} steps, and gains from more.")
    print("docs/benchmarks.md has the comparison with tuned PPO.")
