"""One entry of `compare`'s `agents`: a way to make an untrained model, or a ready policy."""

import inspect
import json
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from gymnasium import spaces

from qepi_agents.common.view import Viewable, view_of
from qepi_agents.comparison.description import Description
from qepi_agents.comparison.scaling import is_sb3, put_under_vec_normalize
from qepi_agents.evaluation.rollouts import as_agent
from qepi_envs.errors import brief
from qepi_envs.simulation.runner import make_env
from qepi_envs.types import EnvLike, PolicyLike

Model = Any  # anything with `learn` and `predict`
Maker = Callable[..., Model]

DEFAULT_TIMESTEPS = 100_000
_OPAQUE = "(not JSON)"


@dataclass
class Contestant:
    """It is trained anew on every seed.

    Attributes:
        maker: A class, a `partial` of one, or a function of the environment and a seed.
        total_timesteps: None if the user gave none.
    """

    label: str
    maker: Maker
    total_timesteps: int | None
    normalize: bool = False
    description: Description = field(init=False)

    def __post_init__(self) -> None:
        """It is described before any run, which may change what it holds."""
        function, arguments, keywords = _unpacked(self.maker)
        values = {"maker": function, **{f"argument {n}": x for n, x in enumerate(arguments, 1)}}
        values |= keywords | {"total_timesteps": self.timesteps_for(function)}
        kind = getattr(function, "algo", function)  # `tune`'s `build` names its class
        if self.normalize and not (isinstance(kind, type) and issubclass(kind, Viewable)):
            values["normalize"] = True
        self.description = Description.of(values)

    def make(self, env: EnvLike, seed: int) -> Model:
        model = make_model(self.maker, env, seed)
        return put_under_vec_normalize(model) if self.normalize else model

    def timesteps_for(self, model: Model) -> int:
        """A model, or its class, that is made for fewer steps than the default gets its own."""
        if self.total_timesteps is not None:
            return self.total_timesteps
        return min(getattr(model, "default_timesteps", DEFAULT_TIMESTEPS), DEFAULT_TIMESTEPS)

    def early_settings(self, recorded: dict[str, Any]) -> dict[str, Any]:
        """As folders without descriptions have them. What they cannot hold is as `recorded`."""
        function, _, keywords = _unpacked(self.maker)
        options = {}
        for name, value in keywords.items():
            text = json.dumps(value, default=lambda _: _OPAQUE, skipkeys=True)
            earlier = recorded["options"].get(name, _OPAQUE)
            options[name] = earlier if _OPAQUE in text else json.loads(text, parse_constant=str)
        return {
            "maker": getattr(function, "__name__", type(function).__name__),
            "options": options,
            "total_timesteps": self.total_timesteps or DEFAULT_TIMESTEPS,
            "normalize": self.description.firm.get("normalize"),
        }


@dataclass(frozen=True)
class ReadyPolicy:
    """A rule or a trained model. It is evaluated once."""

    label: str
    policy: PolicyLike


def enter(
    label: str, entry: Any, total_timesteps: int | None, normalize: bool
) -> Contestant | ReadyPolicy:
    if not isinstance(label, str):
        raise TypeError(f"The labels of agents must be strings, got {brief(label)}.")
    if _agents_class(entry) or _is_maker(entry):
        own = getattr(entry, "total_timesteps", None)  # as `tune`'s `build` has
        return Contestant(label, entry, total_timesteps or own, normalize)
    view = view_of(entry)
    if view and not view.has_learned:
        raise ValueError(
            f"agents[{label!r}] is an untrained model. Pass its class, or a partial of that, so "
            "that each seed trains anew. Or let it learn first."
        )
    if isinstance(entry, type) or not (_is_model(entry) or _is_rule(entry)):
        raise TypeError(
            f"agents[{label!r}] must be an agent's class, a function of (env, seed) that makes an "
            "untrained model, a trained model, or a function of the observation; got "
            f"{brief(entry)}."
        )
    return ReadyPolicy(label, entry)


def make_model(maker: Maker, env: EnvLike, seed: int) -> Model:
    kind = _agents_class(maker)
    if kind is None:
        return maker(env, seed)
    if not is_sb3(kind):
        return maker(env, seed=seed)
    # Given an id, Stable-Baselines3 asks for frames, which slows some environments down.
    env = make_env(env) if isinstance(env, str) else env
    _, arguments, keywords = _unpacked(maker)
    if arguments or "policy" in keywords:
        return maker(env=env, seed=seed)
    prefix = "MultiInput" if isinstance(env.observation_space, spaces.Dict) else "Mlp"
    policy = next(name for name in kind.policy_aliases if name.startswith(prefix))
    return maker(policy, env, seed=seed)


def _unpacked(maker: Maker) -> tuple[Maker, tuple[object, ...], dict[str, Any]]:
    return (
        (maker.func, maker.args, maker.keywords) if isinstance(maker, partial) else (maker, (), {})
    )


def _agents_class(maker: Maker) -> Any:
    inner = _unpacked(maker)[0]
    return inner if isinstance(inner, type) and hasattr(inner, "learn") else None


def _is_model(entry: object) -> bool:
    return hasattr(entry, "predict") or as_agent(entry) is getattr(entry, "__self__", ...)


def _is_maker(entry: Any) -> bool:
    """Where one argument would do as well as two, as in `rule(x, gain=2)`, their names decide."""
    if _is_model(entry) or not _takes(entry, 2):
        return False
    if not _takes(entry, 1) or _takes(entry, 0):
        return True
    names = list(inspect.signature(entry).parameters)
    return "env" in names[0] or "seed" in names[1]


def _is_rule(entry: Any) -> bool:
    """`lambda env: VI(env)` is a slip, and no rule."""
    return _takes(entry, 1) and next(iter(inspect.signature(entry).parameters)) != "env"


def _takes(function: Any, n_arguments: int) -> bool:
    try:
        inspect.signature(function).bind(*range(n_arguments))
    except (TypeError, ValueError):
        return False
    return True
