"""A planner's refusal names the agents that only step, where those can take the task."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from qepi_agents.linear.encoder import Encoder
from qepi_agents.linear.policies import count_outputs
from qepi_envs.errors import BrokenEnvError, ModelError, TooLargeError
from qepi_envs.learned.env import LearnedEnv
from qepi_envs.learned.readers import check_spaces
from qepi_envs.simulation.runner import make_env

_ALTERNATIVE = (
    "ApproxPI and ApproxQEPI build no model, and need only reset and step: try ApproxPI(env), "
    "or tune(env), which also chooses how long it learns."
)
_DYNA = (
    "Dyna(env) needs no more than they do, and far fewer steps, if the dynamics are smooth or the "
    "observations finitely many: it plans in a model that it learns."
)


@contextmanager
def naming_alternatives(env: Any) -> Iterator[None]:
    try:
        yield
    except (ModelError, TooLargeError) as error:
        if not (_ALTERNATIVE in str(error) or isinstance(error, BrokenEnvError)):
            error.args = (" ".join([str(error), *_alternatives(env)]),)
        raise


def _alternatives(env: Any) -> list[str]:
    """Those that can take its spaces."""
    if isinstance(env, str):
        with make_env(env) as made:
            return _alternatives(made)
    prefix = "single_" if hasattr(env, "single_action_space") else ""
    found = []
    with suppress(AttributeError, ValueError):  # an MDP or a table has no spaces
        observed, acted = (getattr(env, f"{prefix}{x}_space") for x in ("observation", "action"))
        Encoder(observed)
        count_outputs(acted)
        found.append(_ALTERNATIVE)
        check_spaces(observed, acted)
        if not isinstance(env.unwrapped, LearnedEnv):
            found.append(_DYNA)
    return found
