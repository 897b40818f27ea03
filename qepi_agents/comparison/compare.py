"""`compare`: lists the jobs, and runs those that are still to do."""

import sys
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from concurrent.futures import Executor, as_completed
from contextlib import closing, contextmanager
from typing import Any

from qepi_agents.comparison import files
from qepi_agents.comparison.contestant import Contestant
from qepi_agents.comparison.environments import EnvFactory
from qepi_agents.comparison.result import Comparison
from qepi_agents.comparison.run import Job, Run
from qepi_envs.errors import brief, check_integer
from qepi_envs.parallel import check_executor
from qepi_envs.progress import Bar
from qepi_envs.simulation.copying import Portable

DEFAULT_TIMESTEPS = 100_000

Progress = Callable[[float, str], None]  # takes the runs that are done, and what is running


def compare(
    env: Any,
    agents: Mapping[str, Callable[..., Any]],
    *,
    total_timesteps: int | Mapping[str, int] = DEFAULT_TIMESTEPS,
    seeds: int | Iterable[int] = 3,
    n_episodes: int = 100,
    executor: Executor | None = None,
    folder: files.Folder | None = None,
) -> Comparison:
    """Train each agent on each seed, and evaluate them all on the same episodes. Print the result.

    A run that fails is reported, and the others go on. Ctrl-C returns the runs that have finished.

    Args:
        env: An id, an environment, a function that makes one, or a vector environment. Each run
            gets a new one, or a copy, so yours is never stepped.
        agents: By label: a class of ours or of Stable-Baselines3, a `functools.partial` of one, or
            a function of `(env, seed)` that makes an untrained model. It gets an id as an id.
        total_timesteps: How long each model learns, or that by label. A planner learns until it
            has converged.
        seeds: How many training seeds, from 0, or a list of them.
        n_episodes: Each model is evaluated as by `evaluate(model, env, n_episodes)`.
        executor: A `concurrent.futures.Executor` for the runs, such as a pool of processes.
        folder: Each run is written there as it finishes, and those already there are not run again.

    >>> import gymnasium as gym
    >>> from qepi_agents import PI, VI
    >>> env = gym.make("CliffWalking-v1", max_episode_steps=50)
    >>> compare(env, {"VI": VI, "PI": PI}, seeds=1, n_episodes=2).rows["PI"].mean
    -13.0
    """
    contestants = _contestants(agents, total_timesteps)
    seed_list = _seeds(seeds)
    n_episodes = check_integer("n_episodes", n_episodes)
    check_executor(executor)
    factory = EnvFactory(env)
    settings = {"env": factory.description, "n_episodes": n_episodes}
    runs = {} if folder is None else files.read_runs(folder, settings, contestants)
    # Seed by seed, so that an interrupted comparison has something of every contestant.
    jobs = [Job(factory, each, seed, n_episodes) for seed in seed_list for each in contestants]
    todo = [job for job in jobs if (job.contestant.label, job.seed) not in runs]
    result = Comparison(settings, list(agents), seed_list, runs, len(jobs) - len(todo))
    try:
        with _progress_bar(len(todo)) as progress:
            work = (
                _run_here(todo, progress) if executor is None else _run_on(executor, todo, progress)
            )
            with closing(work):
                for run in work:
                    runs[run.label, run.seed] = run
                    if folder is not None:
                        files.write_runs(folder, settings, runs, result.rows)
    except KeyboardInterrupt:
        if folder is None:
            advice = "save the result in a folder, and pass that as folder"
        else:
            advice = "compare again with the same folder"
        warnings.warn(f"Interrupted, so some runs are missing. To go on, {advice}.", stacklevel=2)
    for label, row in result.rows.items():
        for seed, error in list(row.errors.items())[:1]:
            warnings.warn(f"{label} failed on seed {seed}. {error}", stacklevel=2)
    return result


def _contestants(agents: Any, total_timesteps: Any) -> list[Contestant]:
    if not (isinstance(agents, Mapping) and agents):
        raise TypeError(
            'agents must be a dict by label, such as {"VI": VI, "PPO": PPO}, and come after env; '
            f"got {brief(agents)}."
        )
    if not isinstance(total_timesteps, Mapping):
        total_timesteps = dict.fromkeys(agents, total_timesteps)
    if unknown := total_timesteps.keys() - agents.keys():
        raise ValueError(f"total_timesteps has the label {unknown.pop()!r}, and agents does not.")
    steps = {name: check_integer("total_timesteps", n) for name, n in total_timesteps.items()}
    return [Contestant(name, agents[name], steps.get(name, DEFAULT_TIMESTEPS)) for name in agents]


def _seeds(seeds: Any) -> list[int]:
    if not isinstance(seeds, Iterable):
        return list(range(check_integer("seeds", seeds)))
    listed = [check_integer("A seed", seed, least=0) for seed in seeds]
    if not listed or len(set(listed)) < len(listed):
        raise ValueError(f"seeds must be a count, or a list of different seeds; got {listed}.")
    return listed


def _run_here(jobs: list[Job], progress: Progress) -> Generator[Run, None, None]:
    for done, job in enumerate(jobs):
        name = f"{job.contestant.label}, seed {job.seed}"
        progress(done, name)
        yield job.run(lambda share: progress(done + share, name))  # noqa: B023


def _run_on(executor: Executor, jobs: list[Job], progress: Progress) -> Generator[Run, None, None]:
    futures = {}
    try:
        for job in jobs:
            futures[executor.submit(_run_in_worker, Portable(job))] = job
        for done, future in enumerate(as_completed(futures), 1):
            progress(done, "")
            try:
                run = future.result()
            except Exception as error:  # the job could not be sent, or its worker died
                run = futures[future].failure(error)
            yield run
    finally:
        for future in futures:
            future.cancel()


def _run_in_worker(job: Portable[Job]) -> Run:
    return job.value.run()


@contextmanager
def _progress_bar(n_jobs: int) -> Iterator[Progress]:
    if not (sys.stderr.isatty() or "ipykernel" in sys.modules):
        yield lambda done, name: None
        return
    layout = "{l_bar}{bar}| {n:.1f}/{total} runs [{elapsed}{postfix}]"
    with Bar(desc="Comparing", total=n_jobs, bar_format=layout) as bar:
        bar.miniters = 0  # it moves by fractions of a run

        def show(done: float, name: str) -> None:
            bar.set_postfix_str(name, refresh=name != bar.postfix)
            bar.update(done - bar.n)

        yield show
