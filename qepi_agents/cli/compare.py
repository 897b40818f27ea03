"""`qepi compare`"""

from collections.abc import Callable
from functools import partial
from typing import Any

import click

from qepi_agents.cli import options
from qepi_agents.cli.options import AGENTS
from qepi_agents.comparison import compare as comparison
from qepi_agents.comparison.zoo import TUNED, TUNED_PAST_THE_GRID, make_ppo
from qepi_agents.errors import import_extra
from qepi_envs.simulation.runner import make_env

_OF_SB3 = ("ppo", "a2c", "dqn", "sac", "td3", "ddpg")
_ALGO = options.choice([*AGENTS, *_OF_SB3])


def _parse_algos(text: str) -> list[str]:
    return list(dict.fromkeys(_ALGO(name.strip()) for name in text.split(",")))


@click.command()
@click.argument("env")
@click.option(
    "--algos",
    default="vi,ppo",
    type=_parse_algos,
    metavar="A,B",
    show_default=True,
    help=f"Among {', '.join(_ALGO.choices)}.",
)
@click.option("--out", metavar="DIR", help="A folder for the JSON and the picture, to resume from.")
@click.option(
    "--timesteps",
    type=click.IntRange(1),
    help="Steps for all but the planners.  [default: RL Zoo's for PPO where we list them, and "
    f"otherwise {comparison.DEFAULT_TIMESTEPS}]",
)
@click.option("--seeds", default=3, type=click.IntRange(1), show_default=True)
@options.episodes
@options.grid
@options.repeat
def compare(
    env: str,
    algos: list[str],
    out: str | None,
    timesteps: int | None,
    seeds: int,
    episodes: int,
    **given: Any,
) -> None:
    """Train several agents on ENV, over several seeds, and evaluate them on the same episodes."""
    of_planners = {name: value for name, value in given.items() if value is not None}
    if not set(algos) & set(options.PLANNERS) and of_planners:
        raise click.UsageError(f"--{next(iter(of_planners))} needs a planner among --algos.")
    with make_env(env) as made:
        tuning = (TUNED | TUNED_PAST_THE_GRID).get(made.spec.id if made.spec else env)

    agents: dict[str, Callable[..., Any]] = {}
    steps = dict.fromkeys(set(algos) - set(options.PLANNERS), timesteps) if timesteps else {}
    for algo in algos:
        if algo in AGENTS:
            agents[algo] = partial(AGENTS[algo], **of_planners if algo in options.PLANNERS else {})
        elif algo == "ppo" and tuning:
            import_extra("stable_baselines3", "sb3")
            agents[algo] = partial(make_ppo, tuning=tuning)
            steps.setdefault(algo, tuning.steps)
            click.echo("ppo has RL Zoo's tuned settings.")
        else:
            agents[algo] = getattr(import_extra("stable_baselines3", "sb3"), algo.upper())
            click.echo(f"{algo} has only stock settings: we list no tuned ones for it on {env}.")

    result = comparison.compare(
        env, agents, total_timesteps=steps, seeds=seeds, n_episodes=episodes, folder=out
    )
    click.echo(result)
    if out is not None:
        result.save(out)
        click.echo(f"Saved the results in {out}")
    if not result.finished:
        raise click.Abort
    if not any(row.returns.size for row in result.rows.values()):
        raise click.ClickException("Every run failed.")
