"""`qepi compare`"""

import inspect
from dataclasses import replace
from functools import partial
from typing import Any

import click

from qepi_agents.cli import options
from qepi_agents.cli.loading import open_env
from qepi_agents.cli.options import AGENTS
from qepi_agents.comparison import compare as comparison
from qepi_agents.comparison.contestant import DEFAULT_TIMESTEPS, Maker, Model, make_model
from qepi_agents.comparison.scaling import put_under_vec_normalize
from qepi_agents.comparison.zoo import TUNED, TUNED_PAST_THE_GRID, PPOSettings, make_ppo
from qepi_agents.errors import import_extra
from qepi_envs.simulation.wrappers import time_limit
from qepi_envs.types import EnvLike

_OF_SB3 = ("ppo", "a2c", "dqn", "sac", "td3", "ddpg")
_ALGO = options.choice([*AGENTS, *_OF_SB3])
_NORMALIZED_PPO = "ppo-normalized"


def _parse_algos(text: str) -> list[str]:
    return list(dict.fromkeys(_ALGO(name.strip()) for name in text.split(",")))


@click.command()
@options.env_argument
@click.option(
    "--algos",
    default="vi,ppo",
    type=_parse_algos,
    metavar="A,B",
    show_default=True,
    help=f"Among {', '.join(_ALGO.choices)}.",
)
@click.option("--out", metavar="DIR", help="A folder for the results and models, to resume from.")
@click.option(
    "--timesteps",
    type=click.IntRange(1),
    help="Steps for all but the planners.  [default: Dyna's own, RL Zoo's for PPO where we list "
    f"them, and otherwise {DEFAULT_TIMESTEPS}]",
)
@options.env_kwargs
@click.option(
    "--hyperparams",
    multiple=True,
    type=options.parse_assignment,
    metavar="ALGO.NAME=VALUE",
    help="An option of one algorithm, or its total_timesteps. May be repeated.",
)
@click.option("--normalize", is_flag=True, help="Put Stable-Baselines3's under VecNormalize.")
@click.option("--curve/--no-curve", default=True, help="Evaluate checkpoints for the picture.")
@click.option("--seeds", default=3, type=click.IntRange(1), show_default=True)
@options.episodes
@options.grid
@options.repeat
def compare(
    env: str,
    algos: list[str],
    out: str | None,
    timesteps: int | None,
    env_kwargs: dict[str, Any],
    hyperparams: list[tuple[str, Any]],
    normalize: bool,
    curve: bool,
    seeds: int,
    episodes: int,
    **given: Any,
) -> None:
    """Train several agents on ENV, over several seeds, and evaluate them on the same episodes.

    ENV is an id. For one of your own, write module:id or module:Class.
    """
    of_planners = {name: value for name, value in given.items() if value is not None}
    if not set(algos) & set(options.PLANNERS) and of_planners:
        raise click.UsageError(f"--{next(iter(of_planners))} needs a planner among --algos.")
    chosen = _by_algorithm(hyperparams, algos)
    with open_env(env, **env_kwargs) as made:
        tuned = (TUNED | TUNED_PAST_THE_GRID).get(made.spec.id if made.spec else env)
        if time_limit(made) is None:
            click.echo(
                f"{env} has no time limit. If its episodes may never end, add "
                "--env-kwargs max_episode_steps=N."
            )

    agents: dict[str, Maker] = {}
    steps = dict.fromkeys(set(algos) - set(options.PLANNERS), timesteps) if timesteps else {}
    for algo, own in chosen.items():
        if "total_timesteps" in own:
            steps[algo] = own.pop("total_timesteps")
        if algo in AGENTS:
            shared = of_planners if algo in options.PLANNERS else {}
            agents[algo] = partial(AGENTS[algo], **shared | own)
            continue
        agents[algo] = _of_sb3(algo, own)
        but = f", but for {', '.join(own)}" if own else ""
        if algo == "ppo" and tuned:
            agents[algo] = partial(make_ppo, tuning=_overridden(tuned, own))
            steps.setdefault(algo, tuned.steps)
            click.echo(f"ppo has RL Zoo's tuned settings{but}.")
            continue
        click.echo(f"{algo} has only stock settings{but}: we list no tuned ones for it on {env}.")
        if algo == "ppo" and not normalize:
            agents[_NORMALIZED_PPO] = partial(under_vec_normalize, agents[algo])
            steps |= {_NORMALIZED_PPO: steps[algo]} if algo in steps else {}
            click.echo(f"{_NORMALIZED_PPO} is the same, under VecNormalize.")

    result = comparison.compare(
        partial(open_env, env, **env_kwargs) if env_kwargs else env,
        agents,
        total_timesteps=steps,
        seeds=seeds,
        n_episodes=episodes,
        folder=out,
        normalize=normalize,
        curve=curve,
    )
    click.echo(result)
    if out is not None:
        result.save(out)
        click.echo(f"Saved the results in {out}")
    if not result.finished:
        raise click.Abort
    if not any(row.returns.size for row in result.rows.values()):
        raise click.ClickException("Every run failed.")


def under_vec_normalize(maker: Maker, env: EnvLike, seed: int) -> Model:
    return put_under_vec_normalize(make_model(maker, env, seed))


def _by_algorithm(given: list[tuple[str, Any]], algos: list[str]) -> dict[str, dict[str, Any]]:
    chosen: dict[str, dict[str, Any]] = {algo: {} for algo in algos}
    for key, value in given:
        algo, _, name = key.rpartition(".")
        if algo.lower() not in chosen:
            raise click.UsageError(
                f"--hyperparams names one of --algos first, as in {algos[-1]}.{name}={value}."
            )
        if name in ("env", "seed"):
            raise click.UsageError(f"compare sets {name} itself. See ENV and --seeds.")
        chosen[algo.lower()][name] = value
    return chosen


def _of_sb3(algo: str, hyperparams: dict[str, Any]) -> Maker:
    kind = getattr(import_extra("stable_baselines3", "sb3"), algo.upper())
    import_extra("torch", "sb3").set_num_threads(1)  # more are slower for so small a network
    takes = inspect.signature(kind).parameters
    if unknown := hyperparams.keys() - takes.keys():
        known = ", ".join(name for name in takes if not name.startswith("_"))
        raise click.UsageError(f"{algo} has no option {unknown.pop()}. It takes: {known}.")
    return partial(kind, **hyperparams)


def _overridden(tuned: PPOSettings, hyperparams: dict[str, Any]) -> PPOSettings:
    falling = tuple(name for name in tuned.falling if name not in hyperparams)
    return replace(tuned, options=tuned.options | hyperparams, falling=falling)
