"""The algorithms' names, and the options that several commands share."""

import ast
import re
from collections.abc import Iterable
from typing import Any

import click

from qepi_agents import PI, QEPI, VI, ApproxPI, ApproxQEPI, Dyna, SoftVI
from qepi_agents.cli.environments import find_env
from qepi_agents.linear.schedule import DEFAULT_TIMESTEPS
from qepi_agents.samplers.choice import CLOUD, LOCAL

AGENTS: dict[str, type[VI | SoftVI | PI | QEPI | ApproxPI | Dyna]] = {
    "vi": VI,
    "softvi": SoftVI,
    "pi": PI,
    "qepi": QEPI,
    "approxpi": ApproxPI,
    "approxqepi": ApproxQEPI,
    "dyna": Dyna,
}
PLANNERS = ("vi", "softvi", "pi", "qepi")
_APPROXIMATE = ("approxpi", "approxqepi")
# The algorithms that take each option. All take those that are not listed.
_TAKEN_BY = {
    **dict.fromkeys(("grid", "repeat", "tol"), PLANNERS),
    **dict.fromkeys(("planner", "transitions"), ("dyna",)),
    "features": _APPROXIMATE,
    "timesteps": (*_APPROXIMATE, "dyna"),
    **dict.fromkeys(
        ("sampler", "n_bits", "max_variables", "max_sampler_calls"), ("qepi", "approxqepi")
    ),
    "horizon": ("vi",),
    "sigma": ("softvi",),
    "method": ("qepi",),
}


def parse_grid(text: str) -> int | tuple[int, ...]:
    """
    >>> parse_grid("64"), parse_grid("64x48"), parse_grid("64, 48")
    (64, (64, 48), (64, 48))
    """
    if not re.fullmatch(r"\s*\d+(\s*[xX,]\s*\d+)*\s*", text):
        raise ValueError(f"{text!r} is no grid. Write 64, 64x48 or 64,48.")
    sizes = tuple(map(int, re.findall(r"\d+", text)))
    return sizes[0] if len(sizes) == 1 else sizes


def parse_assignment(text: str) -> tuple[str, Any]:
    """A value is a Python literal, or else text.

    >>> parse_assignment("ppo.learning_rate=1e-3"), parse_assignment("map_name=8x8")
    (('ppo.learning_rate', 0.001), ('map_name', '8x8'))
    """
    name, equals, value = text.partition("=")
    if not (name and equals):
        raise ValueError(f"{text!r} is not NAME=VALUE.")
    try:
        # As text, "false" would count as true.
        return name, ast.literal_eval(value.title() if value in ("true", "false") else value)
    except (SyntaxError, ValueError):
        if value.startswith(("{", "[", "(", "dict(")):
            raise ValueError(
                f"{value} is no Python literal, such as {{'net_arch': [64]}}."
            ) from None
        return name, value


def choice(names: Iterable[str]) -> click.Choice:
    return click.Choice(list(names), case_sensitive=False)


grid = click.option("--grid", type=parse_grid, metavar="N|NxM", help="Vertices per axis.")
repeat = click.option("--repeat", type=int, help="The model's action repeat, or frame skip.")
method = click.option("--method", type=choice(["refine", "paper"]), help="QEPI's method.")
sampler = click.option("--sampler", type=choice([*LOCAL, *CLOUD]), help="QEPI's sampler.")
gamma = click.option("--gamma", type=float, help="The discount.")
tol = click.option("--tol", type=float, help="The largest error allowed in any value.")
bits = click.option("--bits", "n_bits", type=int, help="QEPI's bits per unknown.")
max_variables = click.option("--max-variables", type=int, help="QEPI's largest QUBO.")
features = click.option("--features", type=int, help="An approximate agent's unknowns per system.")
timesteps = click.option(
    "--timesteps",
    type=click.IntRange(1),
    help=f"Real steps.  [default: {DEFAULT_TIMESTEPS}, and {Dyna.default_timesteps} for Dyna]",
)
episodes = click.option("--episodes", default=100, type=click.IntRange(1), show_default=True)
seed = click.option("--seed", default=0, type=click.IntRange(0), show_default=True)
env_argument = click.argument("env", type=find_env)
env = click.option(
    "--env",
    "env_id",
    type=find_env,
    metavar="ENV",
    help="An id, module:id or module:Class.  [default: the saved one]",
)
env_kwargs = click.option(
    "--env-kwargs",
    multiple=True,
    type=parse_assignment,
    callback=lambda context, option, pairs: dict(pairs),
    metavar="NAME=VALUE",
    help="An argument of gym.make, such as max_episode_steps=100. May be repeated.",
)


def for_algorithm(options: dict[str, Any], algo: str) -> dict[str, Any]:
    """The options that were given, if this algorithm takes them all."""
    given = {name: value for name, value in options.items() if value is not None}
    for name in given:
        if algo not in _TAKEN_BY.get(name, AGENTS):
            flag = name.removeprefix("n_").replace("_", "-")
            raise click.UsageError(f"--{flag} needs --algo {' or '.join(_TAKEN_BY[name])}.")
    return given
