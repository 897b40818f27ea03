"""The `qepi` command."""

import json
import re
import sys
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click
import gymnasium as gym

from qepi_agents import PI, QEPI, VI, ApproxPI, ApproxQEPI, SamplerError, SoftVI, storage
from qepi_agents.agents.planner import Planner
from qepi_agents.bellman.backup import tolerance_for
from qepi_agents.common.base import BaseAgent, saved_form
from qepi_agents.demo import report
from qepi_agents.errors import import_extra
from qepi_agents.evaluation import rollouts
from qepi_agents.linear.schedule import DEFAULT_TIMESTEPS
from qepi_agents.plotting import plot as plotting
from qepi_agents.plotting.video import MOST_EPISODES, record
from qepi_agents.qubo.options import QEPIOptions
from qepi_agents.qubo.resources import estimate
from qepi_agents.samplers.choice import CLOUD, LOCAL
from qepi_envs.mdp.finite import store_of
from qepi_envs.mdp.spaces import same_space
from qepi_envs.simulation.runner import make_env

AGENTS: dict[str, type[VI | SoftVI | PI | QEPI | ApproxPI]] = {
    "vi": VI,
    "softvi": SoftVI,
    "pi": PI,
    "qepi": QEPI,
    "approxpi": ApproxPI,
    "approxqepi": ApproxQEPI,
}
_PLANNERS = ("vi", "softvi", "pi", "qepi")
_APPROXIMATE = ("approxpi", "approxqepi")
# The algorithms that take each option. All take those that are not listed.
_TAKEN_BY = {
    **dict.fromkeys(("grid", "repeat", "tol"), _PLANNERS),
    **dict.fromkeys(("features", "timesteps"), _APPROXIMATE),
    **dict.fromkeys(
        ("sampler", "n_bits", "max_variables", "max_sampler_calls"), ("qepi", "approxqepi")
    ),
    "horizon": ("vi",),
    "sigma": ("softvi",),
    "method": ("qepi",),
}
_USER_ERRORS = (ValueError, OSError, MemoryError, ImportError, SamplerError, gym.error.Error)


def parse_grid(text: str) -> int | tuple[int, ...]:
    """
    >>> parse_grid("64"), parse_grid("64x48"), parse_grid("64, 48")
    (64, (64, 48), (64, 48))
    """
    if not re.fullmatch(r"\s*\d+(\s*[xX,]\s*\d+)*\s*", text):
        raise ValueError(f"{text!r} is no grid. Write 64, 64x48 or 64,48.")
    sizes = tuple(map(int, re.findall(r"\d+", text)))
    return sizes[0] if len(sizes) == 1 else sizes


def _parse_slice(text: str) -> tuple[int, float]:
    axis, _, value = text.partition("=")
    try:
        return int(axis), float(value)
    except ValueError:
        raise ValueError(f"write AXIS=VALUE, such as 2=0.5, not {text!r}.") from None


def _choice(names: Any) -> click.Choice:
    return click.Choice(list(names), case_sensitive=False)


_grid = click.option("--grid", type=parse_grid, metavar="N|NxM", help="Vertices per axis.")
_repeat = click.option("--repeat", type=int, help="The model's action repeat, or frame skip.")
_method = click.option("--method", type=_choice(["refine", "paper"]), help="QEPI's method.")
_sampler = click.option("--sampler", type=_choice([*LOCAL, *CLOUD]), help="QEPI's sampler.")
_gamma = click.option("--gamma", type=float, help="The discount.")
_tol = click.option("--tol", type=float, help="The largest error allowed in any value.")
_bits = click.option("--bits", "n_bits", type=int, help="QEPI's bits per unknown.")
_max_variables = click.option("--max-variables", type=int, help="QEPI's largest QUBO.")
_features = click.option("--features", type=int, help="An approximate agent's unknowns per system.")
_timesteps = click.option(
    "--timesteps",
    type=click.IntRange(1),
    help=f"An approximate agent's steps of training.  [default: {DEFAULT_TIMESTEPS}]",
)
_episodes = click.option("--episodes", default=100, type=click.IntRange(1), show_default=True)
_seed = click.option("--seed", default=0, type=click.IntRange(0), show_default=True)
_env = click.option("--env", "env_id", help="An environment id; by default, the saved one.")


@click.group(context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(package_name="qepi-agents")
def qepi() -> None:
    """Solve Gymnasium environments by value iteration and quantum-enhanced policy iteration."""


@qepi.command()
@_episodes
@_seed
def demo(episodes: int, seed: int) -> None:
    """Train and roll out VI, SoftVI and QEPI on MountainCar."""
    for line in report(episodes, seed):
        click.echo(line)


@qepi.command()
@click.argument("env")
@click.option("--algo", default="vi", type=_choice(AGENTS), show_default=True)
@_grid
@_repeat
@click.option("--out", type=Path, help="The file to write.  [default: ALGO-ENV.zip]")
@_gamma
@click.option("--horizon", type=int, help="VI's number of steps to plan for.")
@_tol
@_seed
@click.option("--sigma", type=float, help="SoftVI's blur, in grid cells.")
@_method
@_sampler
@_bits
@_max_variables
@click.option("--max-sampler-calls", type=int, help="QEPI's budget.")
@_features
@_timesteps
def train(env: str, algo: str, out: Path | None, **options: Any) -> None:
    """Train an agent on ENV and save it."""
    options = _given(options, algo)
    length = {"total_timesteps": options.pop("timesteps")} if "timesteps" in options else {}
    agent = AGENTS[algo](env, **options)
    stem = re.sub(r"[^\w-]", "-", saved_form(agent).origin.env_id or env)
    path = storage.prepare_path(out or f"{algo}-{stem}")
    try:
        agent.learn(**length, progress_bar=sys.stderr.isatty())
    except (KeyboardInterrupt, SamplerError):
        if agent.num_timesteps:  # paid samples are not thrown away, nor a finished agent replaced
            unfinished = path.with_stem(f"{path.stem}-unfinished")
            agent.save(unfinished)
            click.echo(f"Saved what was learned so far to {unfinished}", err=True)
        raise
    agent.save(path)
    bound = f", error bound {agent.error_bound:.2g}" if isinstance(agent, Planner) else ""
    click.echo(f"Saved {path}: {agent.num_timesteps} steps{bound}")


@qepi.command()
@click.argument("file")
@_env
@_episodes
@_seed
@click.option("--json", "as_json", is_flag=True, help="Print JSON in place of a table.")
@click.option("--render", is_flag=True, help="Show the episodes in a window.")
@click.option(
    "--video",
    type=Path,
    metavar="FILE.gif",
    help=f"Record the first {MOST_EPISODES} episodes, with no window.",
)
def evaluate(
    file: str,
    env_id: str | None,
    episodes: int,
    seed: int,
    as_json: bool,
    render: bool,
    video: Path | None,
) -> None:
    """Roll out the agent saved in FILE."""
    agent = _load(file)
    if video and video.suffix.lower() not in ("", ".gif"):
        raise ValueError(f"--video writes a GIF. Name it {video.with_suffix('.gif')}.")
    if render or video:
        import_extra("pygame", "render")
    if video:
        video = storage.prepare_path(video, suffix=".gif")
        with _make_env(agent, env_id, render_mode="rgb_array") as env:
            record(agent, env, range(seed, seed + episodes), video)
        click.echo(f"Saved {video}", err=True)
    with _make_env(agent, env_id, **({"render_mode": "human"} if render else {})) as env:
        result = rollouts.evaluate(agent, env, episodes, seed)
    summary = {
        "algorithm": type(agent).__name__,
        "env": env.spec.id if env.spec else env_id,
        "episodes": episodes,
        "seed": seed,
        "mean": result.mean,
        "std": result.std,
        "mean_length": float(result.lengths.mean()),
        "terminated": result.terminated,
    }
    if as_json:
        each = {"returns": result.returns.tolist(), "lengths": result.lengths.tolist()}
        click.echo(json.dumps(summary | each))
        return
    summary["terminated"] = f"{result.terminated:.0%}"
    for name, value in summary.items():
        label = {"mean": "mean return", "std": "std of return"}.get(name, name.replace("_", " "))
        click.echo(f"{label:<15}{value:{'.2f' if isinstance(value, float) else ''}}")


@qepi.command()
@click.argument("file")
@click.option("--out", type=Path, help="The picture to write.  [default: FILE.png]")
@click.option("--axes", default="0,1", type=parse_grid, metavar="X,Y", help="The two axes to draw.")
@click.option(
    "--at",
    multiple=True,
    type=_parse_slice,
    metavar="AXIS=VALUE",
    help="Where to hold another axis.  [default: its middle]",
)
@_env
@_seed
def plot(file: str, out: Path | None, axes: Any, at: Any, env_id: str | None, seed: int) -> None:
    """Draw the policy and values of the agent in FILE, with a rollout."""
    agent = _load(file)
    if not isinstance(agent, Planner):
        raise ValueError(
            f"{type(agent).__name__} builds no tables, so there are none to draw. To see it act, "
            "use qepi evaluate --video."
        )
    env = _make_env(agent, env_id) if env_id or saved_form(agent).origin.env_id else None
    axes = axes if isinstance(axes, tuple) else (axes, axes)
    figure = plotting.plot(agent, env, axes=axes, at=dict(at), seed=seed)
    if env is None:
        warnings.warn(
            "The file names no environment, so no rollout is drawn. Use --env.", stacklevel=1
        )
    out = storage.prepare_path(out or Path(file).with_suffix(".png"), suffix=".png")
    figure.savefig(out)
    click.echo(f"Saved {out}")


@qepi.command()
@click.argument("env", default="MountainCar-v0")
@click.option("--algo", default="qepi", type=_choice(["qepi", "approxqepi"]), show_default=True)
@_grid
@_repeat
@_gamma
@_tol
@_method
@_sampler
@_bits
@_max_variables
@_features
@_timesteps
def resources(env: str, algo: str, **options: Any) -> None:
    """Report what QEPI on ENV asks of an annealer, and estimate the cost. Nothing is sampled."""
    options = _given(options, algo)
    if algo == "approxqepi":
        timesteps = options.pop("timesteps", DEFAULT_TIMESTEPS)
        click.echo(ApproxQEPI(env, **options).resources(timesteps))
        return
    tol = options.pop("tol", None)
    of_model = {name: options.pop(name) for name in options.keys() & {"grid", "repeat", "gamma"}}
    qubo = QEPIOptions(**options)  # apart, since a QUBO only counted need not fit
    agent = QEPI(env, tol=tol, **of_model)
    store = store_of(agent.mdp)
    discount = agent.gamma**store.discretizer.repeat
    click.echo(estimate(store, discount, tolerance_for(store.arrays, discount, tol), qubo))


def _given(options: dict[str, Any], algo: str) -> dict[str, Any]:
    """The options that were given, if this algorithm takes them all."""
    given = {name: value for name, value in options.items() if value is not None}
    for name in given:
        if algo not in _TAKEN_BY.get(name, AGENTS):
            flag = name.removeprefix("n_").replace("_", "-")
            raise click.UsageError(f"--{flag} needs --algo {' or '.join(_TAKEN_BY[name])}.")
    return given


def _load(file: str) -> BaseAgent:
    agent = AGENTS[storage.read(file, with_arrays=False).algorithm.lower()].load(file)
    saved = saved_form(agent)
    if not saved.arrays:
        raise ValueError(f"{file} holds an agent that has not learned anything yet.")
    if "to_state" in saved.origin.hooks:
        raise ValueError(f"{file} needs your to_state function. Load it from Python.")
    return agent


def _make_env(agent: BaseAgent, env_id: str | None, **kwargs: Any) -> gym.Env:
    try:
        origin = saved_form(agent).origin
        env = origin.remake(**kwargs) if env_id is None else make_env(env_id, **kwargs)
    except TypeError as error:  # such as --render, where the environment draws nothing
        raise ValueError(str(error)) from error
    pairs = (env.observation_space, agent.observation_space), (env.action_space, agent.action_space)
    if not all(same_space(*pair) for pair in pairs):
        name = env_id or origin.env_id
        raise ValueError(f"{name} has other observations or actions than the agent learned with.")
    return env


def main(args: Sequence[str] | None = None) -> None:
    """Run the command. A user's error is one line, with no traceback."""
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: _complain("warning", message)
        try:
            sys.exit(qepi.main(args, "qepi", standalone_mode=False) or 0)
        except click.exceptions.NoArgsIsHelpError as error:
            click.echo(error.format_message())
        except click.ClickException as error:
            _complain("error", error.format_message())
            sys.exit(error.exit_code)
        except click.Abort:
            sys.exit(130)
        except _USER_ERRORS as error:
            _complain("error", error)
            sys.exit(1)


def _complain(kind: str, message: Any) -> None:
    click.echo(f"{kind}: {' '.join(str(message).split())}", err=True)
