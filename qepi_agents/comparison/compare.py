"""`compare`: lists the jobs, and runs those that are still to do."""

import sys
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from concurrent.futures import Executor, as_completed
from contextlib import closing, contextmanager, nullcontext
from typing import Any

import gymnasium as gym

from qepi_agents.comparison.contest import Contest
from qepi_agents.comparison.contestant import (
    DEFAULT_TIMESTEPS,
    Contestant,
    Maker,
    ReadyPolicy,
    enter,
)
from qepi_agents.comparison.environments import EnvFactory
from qepi_agents.comparison.folder import Folder, FolderName
from qepi_agents.comparison.record import Key
from qepi_agents.comparison.report import on_seeds
from qepi_agents.comparison.result import Comparison, write_tables
from qepi_agents.comparison.run import CURVE_EPISODES, Finished, Job
from qepi_envs.errors import brief, check_integer, warn
from qepi_envs.parallel import check_executor
from qepi_envs.progress import Bar
from qepi_envs.simulation.copying import Portable
from qepi_envs.types import EnvLike, PolicyLike

ShowProgress = Callable[[float, str], None]  # takes the runs that are done, and what is running


class _NotGiven(int):
    """A default that can be told from the same number when a user gives it."""


_DEFAULT = _NotGiven(DEFAULT_TIMESTEPS)


def compare(
    env: EnvLike | Callable[[], gym.Env],
    agents: Mapping[str, Maker | PolicyLike],
    *,
    total_timesteps: int | Mapping[str, int] = _DEFAULT,
    seeds: int | Iterable[int] = 3,
    n_episodes: int = 100,
    executor: Executor | None = None,
    folder: FolderName | None = None,
    normalize: bool = False,
    curve: bool = True,
) -> Comparison:
    """Train each agent on each seed, and evaluate them all on the same episodes. Print the result.

    A run that fails is reported, and the others go on. Ctrl-C returns the runs that have finished.

    Args:
        env: An id, an environment, a function that makes one, or a vector environment. Each run
            and each evaluation gets a new one, or a copy, so yours is never stepped.
        agents: By label: a class of ours or of Stable-Baselines3, a `functools.partial` of one, or
            a function of `(env, seed)` that makes an untrained model. It gets an id as an id.
            Or, to be evaluated as it is, a trained model or a function of the observation.
        total_timesteps: How long each model learns, or that by label. A planner learns until it
            has converged. Where this is left out, Dyna takes its own default.
        seeds: How many training seeds, from 0, or a list of them.
        n_episodes: Each model is evaluated as by `evaluate(model, env, n_episodes)`.
        executor: A `concurrent.futures.Executor` for the runs, such as a pool of processes.
        folder: Each run is written there as it finishes, and those already there are not run again.
        normalize: Whether Stable-Baselines3's models train under `VecNormalize`.
        curve: Whether to evaluate checkpoints for `plot`, which takes steps of the environment.

    >>> import gymnasium as gym
    >>> from qepi_agents import PI
    >>> env = gym.make("CliffWalking-v1", max_episode_steps=50)
    >>> result = compare(env, {"PI": PI, "up": lambda observation: 0}, seeds=1, n_episodes=2)
    >>> result.rows["PI"].mean, result.difference("PI", "up").mean
    (-13.0, 37.0)
    """
    for name, flag in (("normalize", normalize), ("curve", curve)):
        if flag not in (True, False):
            raise TypeError(f"{name} must be True or False, got {brief(flag)}.")
    contestants = _contestants(agents, total_timesteps, bool(normalize))
    seed_list = _seeds(seeds)
    n_episodes = check_integer("n_episodes", n_episodes)
    check_executor(executor)
    factory = EnvFactory(env)
    contest = Contest(factory, factory.describe(), contestants, seed_list, n_episodes)
    with nullcontext() if folder is None else Folder.open(folder, contest) as opened:
        runs, remarks = ({}, []) if opened is None else _resume(contest, opened)
        jobs = [
            Job(factory, each, seed, n_episodes, CURVE_EPISODES * curve)
            # Seed by seed, so that an interrupted comparison has something of every contestant.
            for seed in (None, *seed_list)
            for each in contestants
            if isinstance(each, ReadyPolicy) == (seed is None) and (each.label, seed) not in runs
        ]
        try:
            with _progress_bar(len(jobs)) as show, closing(_run(jobs, executor, show)) as work:
                for run, model in work:
                    runs[run.key] = run, model
                    if opened is not None:
                        opened.add(run, model)
        except KeyboardInterrupt:
            if folder is None:
                advice = "save the result in a folder, and pass that as folder"
            else:
                advice = "compare again with the same folder"
            message = f"Interrupted, so some runs are missing. To go on, {advice}."
            warn(message)
        result = Comparison(contest, runs, remarks)
        if opened is not None:
            write_tables(result, opened)
    for label, row in result.rows.items():
        for seed, error in list(row.errors.items())[:1]:
            warn(f"{label} failed{on_seeds([seed])}. {error}")
    return result


def _resume(contest: Contest, folder: Folder) -> tuple[dict[Key, Finished], list[str]]:
    """The runs that need no repeating, and what the reader should know about them."""
    trained = [each for each in contest.contestants if isinstance(each, Contestant)]
    found = [folder.runs[key] for x in trained for key in contest.keys_of(x) if key in folder.runs]
    remarks = [f"{len(found)} of these runs were read from the folder, and not run again."]
    if any(run.is_early for run in found):
        remarks.append(
            "Some are from an earlier release, which recorded too little to tell whether all their "
            "settings are the same. It kept no models, and gave a planner's transitions as steps."
        )
    for label in dict.fromkeys(run.label for run in found if run.label in folder.doubts):
        remarks.append(
            f"The runs of {label} are from the folder, and compare cannot tell whether a change to "
            f"{', '.join(folder.doubts[label])} has outdated them. If so, choose another folder."
        )
        warn(remarks[-1])
    return {run.key: (run, folder.model_of(run)) for run in found}, remarks if found else []


def _contestants(
    agents: object, total_timesteps: Any, normalize: bool
) -> list[Contestant | ReadyPolicy]:
    if not (isinstance(agents, Mapping) and agents):
        raise TypeError(
            'agents must be a dict by label, such as {"VI": VI, "PPO": PPO}, and come after env; '
            f"got {brief(agents)}."
        )
    if not isinstance(total_timesteps, Mapping):
        total_timesteps = dict.fromkeys(
            () if total_timesteps is _DEFAULT else agents, total_timesteps
        )
    if unknown := total_timesteps.keys() - agents.keys():
        raise ValueError(f"total_timesteps has the label {unknown.pop()!r}, and agents does not.")
    steps = {name: check_integer("total_timesteps", n) for name, n in total_timesteps.items()}
    return [enter(label, entry, steps.get(label), normalize) for label, entry in agents.items()]


def _seeds(seeds: int | Iterable[int]) -> list[int]:
    if not isinstance(seeds, Iterable):
        return list(range(check_integer("seeds", seeds)))
    listed = [check_integer("A seed", seed, least=0) for seed in seeds]
    if not listed or len(set(listed)) < len(listed):
        raise ValueError(f"seeds must be a count, or a list of different seeds; got {listed}.")
    return listed


def _run(
    jobs: list[Job], executor: Executor | None, show: ShowProgress
) -> Generator[Finished, None, None]:
    """A policy that is ready stays in this process, since few trained models can be pickled."""
    here = [job for job in jobs if executor is None or job.seed is None]
    for done, job in enumerate(here):
        name = f"{job.contestant.label}{on_seeds([job.seed])}"
        show(done, name)
        yield job.run(lambda share: show(done + share, name))  # noqa: B023
    if executor is None:
        return
    futures = {}
    try:
        for job in (job for job in jobs if job.seed is not None):
            futures[executor.submit(_run_in_worker, Portable(job))] = job
        for done, future in enumerate(as_completed(futures), len(here) + 1):
            show(done, "")
            try:
                finished = future.result()
            except Exception as error:  # the job could not be sent, or its worker died
                finished = futures[future].failure(error)
            yield finished
    finally:
        for future in futures:
            future.cancel()


def _run_in_worker(job: Portable[Job]) -> Finished:
    return job.value.run()


@contextmanager
def _progress_bar(n_jobs: int) -> Iterator[ShowProgress]:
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
