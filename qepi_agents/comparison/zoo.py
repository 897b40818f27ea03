"""Stable-Baselines3's PPO, with the settings that RL Zoo tuned for each environment."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import gymnasium as gym

from qepi_agents.errors import import_extra


@dataclass(frozen=True)
class PPOSettings:
    steps: int
    n_envs: int
    normalise: bool
    options: dict[str, Any]
    falling: tuple[str, ...] = ()  # options that fall linearly to 0


TUNED = {
    "MountainCar-v0": PPOSettings(
        1_000_000, 16, True, {"n_steps": 16, "gamma": 0.99, "gae_lambda": 0.98, "n_epochs": 4}
    ),
    "Acrobot-v1": PPOSettings(
        1_000_000, 16, True, {"n_steps": 256, "gamma": 0.99, "gae_lambda": 0.94, "n_epochs": 4}
    ),
    "CartPole-v1": PPOSettings(
        100_000,
        8,
        False,
        {"n_steps": 32, "gamma": 0.98, "gae_lambda": 0.8, "n_epochs": 20}
        | {"batch_size": 256, "learning_rate": 1e-3, "clip_range": 0.2},
        falling=("learning_rate", "clip_range"),
    ),
    "Pendulum-v1": PPOSettings(
        100_000,
        4,
        False,
        {"n_steps": 1024, "gamma": 0.9, "gae_lambda": 0.95, "n_epochs": 10}
        | {"learning_rate": 1e-3, "use_sde": True, "sde_sample_freq": 4},
    ),
    "MountainCarContinuous-v0": PPOSettings(
        20_000,
        1,
        True,
        {"n_steps": 8, "gamma": 0.9999, "gae_lambda": 0.9, "n_epochs": 10}
        | {"batch_size": 256, "learning_rate": 7.77e-5, "ent_coef": 0.00429, "clip_range": 0.1}
        | {"max_grad_norm": 5, "vf_coef": 0.19, "use_sde": True}
        | {"policy_kwargs": {"log_std_init": -3.29, "ortho_init": False}},
    ),
}
_LANDER = PPOSettings(
    1_000_000,
    16,
    False,
    {"n_steps": 1024, "gamma": 0.999, "gae_lambda": 0.98, "n_epochs": 4}
    | {"batch_size": 64, "ent_coef": 0.01},
)
# Tasks with too many axes for a grid. RL Zoo tuned the MuJoCo ones on earlier versions of them.
TUNED_PAST_THE_GRID = {
    "LunarLander-v3": _LANDER,
    "LunarLanderContinuous-v3": _LANDER,
    "InvertedDoublePendulum-v5": PPOSettings(
        1_000_000,
        1,
        True,
        {"n_steps": 128, "gamma": 0.98, "gae_lambda": 0.8, "n_epochs": 10}
        | {"batch_size": 512, "learning_rate": 1.55454e-4, "ent_coef": 1.05057e-6}
        | {"clip_range": 0.4, "vf_coef": 0.695929},
    ),
    "Reacher-v5": PPOSettings(
        1_000_000,
        1,
        True,
        {"n_steps": 512, "gamma": 0.9, "gae_lambda": 1.0, "n_epochs": 5}
        | {"batch_size": 32, "learning_rate": 1.04019e-4, "ent_coef": 7.52585e-8}
        | {"clip_range": 0.3, "max_grad_norm": 0.9, "vf_coef": 0.950368},
    ),
    "Hopper-v5": PPOSettings(
        1_000_000,
        1,
        True,
        {"n_steps": 512, "gamma": 0.999, "gae_lambda": 0.99, "n_epochs": 5}
        | {"batch_size": 32, "learning_rate": 9.80828e-5, "ent_coef": 0.00229519}
        | {"max_grad_norm": 0.7, "vf_coef": 0.835671}
        | {"policy_kwargs": {"log_std_init": -2, "ortho_init": False, "net_arch": [256, 256]}}
        | {"activation": "ReLU"},
    ),
}
# Stock settings under VecNormalize, which is enough to get PPO to MountainCar's flag.
STOCK = PPOSettings(200_000, 1, True, {"gamma": 0.99})


def make_ppo(env_id: str | gym.Env, seed: int, tuning: PPOSettings | None = None) -> Any:
    """An environment stands for its spec, from which PPO's own are made."""
    sb3, tuning = import_extra("stable_baselines3", "sb3"), tuning or TUNED[str(env_id)]
    spec = env_id if isinstance(env_id, str) else env_id.spec
    assert spec is not None
    import_extra("torch", "sb3").set_num_threads(1)  # more are slower for so small a network
    # Given an id, make_vec_env asks for frames, and the lander then simulates its exhaust too.
    env = sb3.common.env_util.make_vec_env(partial(gym.make, spec), tuning.n_envs, seed)
    if tuning.normalise:
        env = sb3.common.vec_env.VecNormalize(env, gamma=tuning.options["gamma"])
    options = dict(tuning.options)
    for name in tuning.falling:
        options[name] = sb3.common.utils.LinearSchedule(options[name], 0.0, 1.0)
    if "activation" in options:  # given by name, since the settings are written as JSON
        activation = getattr(import_extra("torch.nn", "sb3"), options.pop("activation"))
        options["policy_kwargs"] = options["policy_kwargs"] | {"activation_fn": activation}
    return sb3.PPO(env=env, seed=seed, **{"policy": "MlpPolicy", "device": "cpu"} | options)
