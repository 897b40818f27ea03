"""`qepi evaluate`"""

import json

import click

from qepi_agents.cli import options
from qepi_agents.cli.loading import env_for, load_agent
from qepi_agents.cli.output import derived_path
from qepi_agents.errors import import_extra
from qepi_agents.evaluation import rollouts
from qepi_agents.plotting.video import MOST_EPISODES, record

_LABELS = {
    "mean": "mean return",
    "interval": "95% interval",
    "std": "std of return",
    "reward_per_step_interval": "95% interval",
}


@click.command()
@click.argument("file")
@options.env
@options.episodes
@options.seed
@click.option("--stochastic", is_flag=True, help="Sample the actions, as in training.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of a table.")
@click.option("--render", is_flag=True, help="Show the episodes in a window.")
@click.option(
    "--video",
    metavar="FILE.gif",
    help=f"Record the first {MOST_EPISODES} episodes, with no window.",
)
def evaluate(
    file: str,
    env_id: str | None,
    episodes: int,
    seed: int,
    stochastic: bool,
    as_json: bool,
    render: bool,
    video: str | None,
) -> None:
    """Roll out the agent saved in FILE."""
    agent = load_agent(file)
    film = derived_path(video, file, ".gif") if video else None
    if film and film.suffix.lower() != ".gif":
        raise ValueError(f"--video writes a GIF. Name it {film.with_suffix('.gif')}.")
    if film and stochastic:
        raise click.UsageError("--video records the deterministic policy. Leave --stochastic out.")
    if render or video:
        import_extra("pygame", "render")
    if film:
        with env_for(agent, env_id, render_mode="rgb_array") as env:
            record(agent, env, range(seed, seed + episodes), film)
        click.echo(f"Saved {film}", err=True)
    with env_for(agent, env_id, **({"render_mode": "human"} if render else {})) as env:
        result = rollouts.evaluate(agent, env, episodes, seed, deterministic=not stochastic)
    summary = {
        "algorithm": type(agent).__name__,
        "env": env.spec.id if env.spec else env_id,
        "episodes": episodes,
        "seed": seed,
        "mean": result.mean,
        "interval": result.interval if episodes > 1 else None,  # JSON has no infinity
        "std": result.std,
        "mean_length": float(result.lengths.mean()),
        "terminated": result.terminated,
        "reward_per_step": result.reward_per_step,
        "reward_per_step_interval": result.reward_per_step_interval if episodes > 1 else None,
    }
    if as_json:
        each = {"returns": result.returns.tolist(), "lengths": result.lengths.tolist()}
        click.echo(json.dumps(summary | each))
        return
    summary["interval"] = "{:.2f} to {:.2f}".format(*result.interval)
    summary["terminated"] = f"{result.terminated:.0%}"
    summary["reward_per_step"] = f"{result.reward_per_step:.4g}"
    summary["reward_per_step_interval"] = "{:.4g} to {:.4g}".format(
        *result.reward_per_step_interval
    )
    for name, value in summary.items():
        label = _LABELS.get(name, name.replace("_", " "))
        click.echo(f"{label:<17}{value:{'.2f' if isinstance(value, float) else ''}}")
