"""A planner's refusal names the agents that need no model, where those can take the task."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from qepi_agents.linear.encoder import Encoder
from qepi_agents.linear.policies import count_outputs
from qepi_envs.errors import BrokenEnvError, ModelError, TooLargeError
from qepi_envs.simulation.runner import make_env

_ALTERNATIVE = (
    "ApproxPI and ApproxQEPI build no model, and need only reset and step: try ApproxPI(env), "
    "or tune(env), which also chooses how long it learns."
)


@contextmanager
def naming_alternatives(env: Any) -> Iterator[None]:
    try:
        yield
    except (ModelError, TooLargeError) as error:
        is_named = _ALTERNATIVE in str(error)
        if not (is_named or isinstance(error, BrokenEnvError)) and _has_their_spaces(env):
            error.args = (f"{error} {_ALTERNATIVE}",)
        raise


def _has_their_spaces(env: Any) -> bool:
    if isinstance(env, str):
        with make_env(env) as made:
            return _has_their_spaces(made)
    prefix = "single_" if hasattr(env, "single_action_space") else ""
    with suppress(AttributeError, ValueError):  # an MDP or a table has no spaces
        Encoder(getattr(env, f"{prefix}observation_space"))
        count_outputs(getattr(env, f"{prefix}action_space"))
        return True
    return False
