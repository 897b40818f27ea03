"""Stable-Baselines3's PPO, with the settings that RL Zoo tuned for each environment."""

from dataclasses import dataclass
from typing import Any

from qepi_agents.errors import import_extra


@dataclass(frozen=True)
class Tuning:
    steps: int
    n_envs: int
    normalise: bool
    options: dict[str, Any]
    falling: tuple[str, ...] = ()  # options that fall linearly to 0


TUNED = {
    "MountainCar-v0": Tuning(
        1_000_000, 16, True, {"n_steps": 16, "gamma": 0.99, "gae_lambda": 0.98, "n_epochs": 4}
    ),
    "Acrobot-v1": Tuning(
        1_000_000, 16, True, {"n_steps": 256, "gamma": 0.99, "gae_lambda": 0.94, "n_epochs": 4}
    ),
    "CartPole-v1": Tuning(
        100_000,
        8,
        False,
        {"n_steps": 32, "gamma": 0.98, "gae_lambda": 0.8, "n_epochs": 20}
        | {"batch_size": 256, "learning_rate": 1e-3, "clip_range": 0.2},
        falling=("learning_rate", "clip_range"),
    ),
    "Pendulum-v1": Tuning(
        100_000,
        4,
        False,
        {"n_steps": 1024, "gamma": 0.9, "gae_lambda": 0.95, "n_epochs": 10}
        | {"learning_rate": 1e-3, "use_sde": True, "sde_sample_freq": 4},
    ),
    "MountainCarContinuous-v0": Tuning(
        20_000,
        1,
        True,
        {"n_steps": 8, "gamma": 0.9999, "gae_lambda": 0.9, "n_epochs": 10}
        | {"batch_size": 256, "learning_rate": 7.77e-5, "ent_coef": 0.00429, "clip_range": 0.1}
        | {"max_grad_norm": 5, "vf_coef": 0.19, "use_sde": True}
        | {"policy_kwargs": {"log_std_init": -3.29, "ortho_init": False}},
    ),
}
# A second control: on MountainCar, normalised observations alone get stock PPO to the flag.
STOCK = Tuning(200_000, 1, True, {"gamma": 0.99})


def make_ppo(env_id: str, seed: int, tuning: Tuning | None = None) -> Any:
    sb3, tuning = import_extra("stable_baselines3", "sb3"), tuning or TUNED[env_id]
    import_extra("torch", "sb3").set_num_threads(1)  # more are slower for so small a network
    env = sb3.common.env_util.make_vec_env(env_id, tuning.n_envs, seed)
    if tuning.normalise:
        env = sb3.common.vec_env.VecNormalize(env, gamma=tuning.options["gamma"])
    options = dict(tuning.options)
    for name in tuning.falling:
        options[name] = sb3.common.utils.LinearSchedule(options[name], 0.0, 1.0)
    return sb3.PPO("MlpPolicy", env, seed=seed, device="cpu", **options)


class Frozen:
    """PPO on raw observations: normalised with its statistics, which this leaves as they are."""

    def __init__(self, model: Any) -> None:
        self._model, self._normaliser = model, model.get_vec_normalize_env()

    def predict(self, observation: Any, deterministic: bool = True) -> tuple[Any, Any]:
        if self._normaliser is not None:
            observation = self._normaliser.normalize_obs(observation)
        return self._model.predict(observation, deterministic=deterministic)
