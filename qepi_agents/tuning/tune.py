"""`tune`: checks what it is given, runs the search, and reports the winner."""

import difflib
from concurrent.futures import Executor
from functools import partial
from typing import Any

import gymnasium as gym

from qepi_agents.agents.approx_base import ApproxAgent
from qepi_agents.agents.approx_pi import ApproxPI
from qepi_agents.agents.dyna import Dyna
from qepi_agents.agents.planner import Planner
from qepi_agents.agents.vi import VI
from qepi_agents.samplers.choice import is_paid
from qepi_agents.tuning.candidate import MODEL_OPTIONS, Candidate, options_taken_by
from qepi_agents.tuning.episodes import Episodes
from qepi_agents.tuning.report import report
from qepi_agents.tuning.result import Tuning
from qepi_agents.tuning.search import AgentSearch
from qepi_agents.tuning.stop import Stop
from qepi_agents.tuning.trials import Trials
from qepi_envs import FiniteMDP
from qepi_envs.errors import brief, check_integer, warn
from qepi_envs.mdp.toy_text import is_table
from qepi_envs.options import Options
from qepi_envs.parallel import check_executor
from qepi_envs.progress import Bar
from qepi_envs.task import wrapper_options
from qepi_envs.types import EnvLike

_SAMPLER_OPTIONS = {"sampler", "sampler_kwargs", "max_sampler_calls"}


def tune(
    env: EnvLike,
    algo: type | None = None,
    *,
    budget: int = 20_000_000,
    n_episodes: int = 100,
    seed: int | None = 0,
    executor: Executor | None = None,
    **options: Any,
) -> Tuning:
    """Search for the agent that earns most in real episodes, and give the evidence.

    For a planner it searches `grid`, `bounds`, `repeat`, `actions`, `samples` and `gamma`. For an
    approximate agent it searches `gamma` and how long it learns, and for `Dyna` the latter. Ctrl-C
    returns the best agent so far.

    Args:
        env: An id, an environment, or a vector environment, of which the first is used. The options
            of a `GridMDPWrapper` are where the search starts.
        algo: The class of the agent. Left out, `VI`, `Dyna` and `ApproxPI` are tried.
        budget: The most calls of the environment's `step`, for models, learning and episodes
            together. Ten transitions of built-in physics, or of `dynamics`, count as one.
        n_episodes: On which each trial is compared, and on as many others the winner is measured.
            A small budget gets fewer.
        seed: Seeds the agents, and chooses the episodes.
        executor: Where to build grids. The result is the same on any executor.
        options: Of the agent, or of `GridMDPWrapper`. They are held fixed.

    >>> result = tune("FrozenLake-v1")
    >>> result.settled, result.evaluation.mean > 0.6
    (True, True)
    """
    budget = check_integer("budget", budget)
    n_episodes = check_integer("n_episodes", n_episodes, least=2)
    seed = 0 if seed is None else check_integer("seed", seed, least=0)
    check_executor(executor)
    if isinstance(env, FiniteMDP) or is_table(env):
        raise TypeError(
            "tune compares models of an environment, and this is a model already. Pass the "
            "environment, or solve this model with VI."
        )
    if "total_timesteps" in options:
        options["total_timesteps"] = check_integer("total_timesteps", options["total_timesteps"])
        if options["total_timesteps"] >= budget:
            raise ValueError(
                f"total_timesteps={options['total_timesteps']:_} leaves nothing of a budget of "
                f"{budget:,} steps for episodes. Raise budget, or leave total_timesteps out."
            )
    options = _without_paid_sampler(options)
    if isinstance(planner := options.get("planner"), partial):  # Dyna's
        keywords = _without_paid_sampler(planner.keywords)
        options["planner"] = partial(planner.func, *planner.args, **keywords)
    algos = _algos_taking(algo, options)
    episodes = Episodes(env, n_episodes, seed, budget)
    candidates = {}
    fixed = set(options)
    for each in algos:
        fixed |= {"gamma"} - options_taken_by(each)
        if issubclass(each, Planner):
            candidates["planner"] = Candidate(each, _of_wrapper(episodes.env) | options, seed)
        else:
            candidates["dyna" if issubclass(each, Dyna) else "approx"] = Candidate(
                each, options, seed
            )

    with Bar(desc="Tuning", total=budget, unit=" steps", disable=None, delay=1) as bar:
        trials = Trials(episodes, executor, bar)
        try:
            stop = AgentSearch(trials, fixed, **candidates).run()
        except KeyboardInterrupt:
            if trials.best is None:
                raise
            stop = Stop.INTERRUPTED
        return report(env, trials, stop)


def _algos_taking(algo: Any, options: dict[str, Any]) -> list[type]:
    """An option that only some kinds of agent have rules out the others."""
    kinds = Planner, ApproxAgent, Dyna
    if not (algo is None or (isinstance(algo, type) and issubclass(algo, kinds))):
        raise TypeError(
            "algo must be one of the classes VI, SoftVI, PI, QEPI, Dyna, ApproxPI and ApproxQEPI, "
            f"or None; got {brief(algo)}."
        )
    algos: list[type] = [algo] if algo else [VI, Dyna, ApproxPI]
    if taking := [each for each in algos if options.keys() <= options_taken_by(each)]:
        # A length that suits ApproxPI would keep Dyna fitting for hours.
        return taking[-1:] if "total_timesteps" in options else taking
    names = " or ".join(each.__name__ for each in algos)
    known = set().union(*map(options_taken_by, algos))
    for name in sorted(options.keys() - known):
        close = difflib.get_close_matches(name, [*known, "budget", "n_episodes"], 1)
        hint = f"Did you mean {close[0]!r}?" if close else "Leave it out, or choose another algo."
        raise TypeError(f"{name!r} is no option of tune, nor of {names}. {hint}")
    neither = " nor ".join(each.__name__ for each in algos)
    raise TypeError(f"Neither {neither} takes all of {', '.join(options)}. Leave one out.")


def _of_wrapper(env: gym.Env) -> dict[str, Any]:
    """The options that a `GridMDPWrapper` in `env` was given."""
    given = wrapper_options(env) or Options()
    values = {name: getattr(given, name) for name in sorted(MODEL_OPTIONS)}
    defaults = Options()
    return {
        name: value
        for name, value in values.items()
        if value is not None and not (getattr(defaults, name) and value == getattr(defaults, name))
    }


def _without_paid_sampler(options: dict[str, Any]) -> dict[str, Any]:
    if not is_paid(options.get("sampler"), options.get("sampler_kwargs")):
        return options
    warn(
        "tune never uses a paid sampler, so its agents use simulated annealing. To run the winner "
        "on your sampler, add sampler= to the line of code that the result gives."
    )
    return {name: value for name, value in options.items() if name not in _SAMPLER_OPTIONS}
