"""What each wrapper around an environment does to its dynamics."""

from collections.abc import Iterator
from typing import Any

import gymnasium as gym

from qepi_envs.errors import ModelError

# Wrappers that leave observations, actions and rewards alone. By package and name, so that none
# need be imported.
_BOOKKEEPING = {
    "gymnasium": {
        "Autoreset",
        "DictInfoToList",
        "HumanRendering",
        "OrderEnforcing",
        "PassiveEnvChecker",
        "RecordEpisodeStatistics",
        "RecordVideo",
        "RenderCollection",
        "TimeLimit",
    },
    "minari": {"DataCollector"},
    "stable_baselines3": {"Monitor", "VecCheckNan", "VecMonitor", "VecVideoRecorder"},
    "qepi_agents": {"CheckedSteps", "GymnasiumVector"},
    "rl_zoo3": {"PatchedTimeLimit"},  # importing the Zoo puts it in TimeLimit's place
}
NORMALISERS = (gym.wrappers.NormalizeObservation, gym.wrappers.NormalizeReward)
WITH_MEMORY = (
    *NORMALISERS,
    gym.wrappers.DelayObservation,
    gym.wrappers.FrameStackObservation,
    gym.wrappers.StickyAction,
    gym.wrappers.TimeAwareObservation,
)


def layers(env: gym.Env) -> Iterator[gym.Wrapper]:
    """The wrappers around an environment, outermost first."""
    while isinstance(env, gym.Wrapper):
        yield env
        env = env.env


def is_bookkeeping(layer: Any) -> bool:
    """A subclass counts too, unless it has steps or resets of its own."""
    for kind in type(layer).__mro__:
        if kind.__name__ in _BOOKKEEPING.get(kind.__module__.partition(".")[0], ()):
            return True
        if vars(kind).keys() & {"step", "step_wait", "reset"}:
            break
    return False


def is_active(layer: gym.Wrapper) -> bool:
    return not is_bookkeeping(layer) and type(layer).__module__ != "qepi_envs.wrapper"


def active_layers(env: gym.Env) -> list[gym.Wrapper]:
    """The wrappers that could change observations, actions or rewards, outermost first."""
    return list(filter(is_active, layers(env)))


def is_time_limit(layer: gym.Wrapper) -> bool:
    return any(kind.__name__ in ("TimeLimit", "PatchedTimeLimit") for kind in type(layer).__mro__)


def time_limit(env: gym.Env) -> int | None:
    return min((int(limit) for limit in map(_limit_of, layers(env)) if limit), default=None)


def _limit_of(layer: gym.Wrapper) -> int | None:
    if "_max_episode_steps" in vars(layer) or not isinstance(layer, gym.wrappers.TimeLimit):
        return vars(layer).get("_max_episode_steps")
    if layer.spec is None:  # the public way, which only a registered environment has
        raise ModelError(
            "In this version of Gymnasium, the limit of a TimeLimit wrapper cannot be read. "
            "Register the environment and use gym.make, or upgrade qepi-agents."
        )
    return layer.spec.max_episode_steps


def has_own_step(env: gym.Env) -> bool:
    """Whether the unwrapped environment may step otherwise than the class that Gymnasium ships."""
    bare = env.unwrapped
    methods = [member for member in vars(type(bare)).values() if callable(member)]
    origins = [getattr(code, "__module__", "") for code in (type(bare), *methods)]
    foreign = not all(origin.startswith("gymnasium.") for origin in origins)
    return foreign or any(map(callable, vars(bare).values()))


def is_stock(env: gym.Env) -> bool:
    """Whether it steps as one of Gymnasium's own environments does."""
    return not (active_layers(env) or has_own_step(env))


def wrapper_names(env: gym.Env) -> list[str]:
    return [type(layer).__name__ for layer in active_layers(env)]


def perhaps_in(wrappers: list[str]) -> str:
    """A clause for messages about hidden state, which one of these wrappers may be keeping."""
    return f", perhaps in or under {' or '.join(wrappers)}" if wrappers else ""


def refuse_layers(env: gym.Env, kinds: tuple[type, ...] = WITH_MEMORY) -> None:
    for layer in layers(env):
        if isinstance(layer, kinds) and getattr(layer, "update_running_mean", True):
            raise ModelError(
                f"{type(layer).__name__} depends on earlier steps, so no model of the state can "
                "describe it. If the observation beneath it holds the whole state, a planner needs "
                "no such wrapper: learn without it."
            )
