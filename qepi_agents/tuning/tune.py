"""`tune`: checks what it is given, runs the search, and reports the winner."""

import difflib
import warnings
from concurrent.futures import Executor
from typing import Any

from qepi_agents.agents.approx_base import ApproxAgent
from qepi_agents.agents.approx_pi import ApproxPI
from qepi_agents.agents.planner import Planner
from qepi_agents.agents.vi import VI
from qepi_agents.dwave.search import paid_category, reachable, samplers_among
from qepi_agents.evaluation.rollouts import Evaluation
from qepi_agents.samplers.choice import CLOUD
from qepi_agents.tuning.candidate import MODEL_OPTIONS, Candidate, options_taken_by
from qepi_agents.tuning.episodes import Episodes
from qepi_agents.tuning.result import Tuning
from qepi_agents.tuning.search import search
from qepi_agents.tuning.stop import Stop
from qepi_agents.tuning.trials import Trials, holding_back_messages
from qepi_envs import FiniteMDP
from qepi_envs.errors import brief, check_integer
from qepi_envs.mdp.toy_text import is_table
from qepi_envs.options import Options
from qepi_envs.parallel import check_executor
from qepi_envs.progress import Bar
from qepi_envs.simulation.vector import find_normaliser
from qepi_envs.task import wrapper_options

_SAMPLER_OPTIONS = {"sampler", "sampler_kwargs", "max_sampler_calls"}


def tune(
    env: Any,
    algo: type | None = None,
    *,
    budget: int = 20_000_000,
    n_episodes: int = 100,
    seed: int | None = 0,
    executor: Executor | None = None,
    **options: Any,
) -> Tuning:
    """Search for the agent that earns most in real episodes, and give the evidence.

    For a planner it searches `grid`, `bounds`, `repeat`, `actions`, `samples` and `gamma`, and for
    an approximate agent how long it learns. Ctrl-C returns the best agent so far.

    Args:
        env: An id, an environment, or a vector environment, of which the first is used. The options
            of a `GridMDPWrapper` are where the search starts.
        algo: The class of the agent. Left out, both `VI` and `ApproxPI` are tried.
        budget: The most simulator steps to take, for models, learning and episodes together. Ten
            transitions of built-in physics, or of a `dynamics` function, count as one.
        n_episodes: On which each trial is compared, and on as many others the winner is measured.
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
    algos = _algos_taking(algo, options)
    episodes = Episodes(env, n_episodes, seed)
    planner = approx = None
    for each in algos:
        if issubclass(each, Planner):
            planner = Candidate(each, _of_wrapper(episodes.env) | options, seed)
        else:
            approx = Candidate(each, options, seed)

    with Bar(desc="Tuning", total=budget, unit=" steps", disable=None, delay=1) as bar:
        trials = Trials(episodes, budget, executor, bar)
        try:
            stop = search(trials, planner, approx, fixed=set(options))
        except KeyboardInterrupt:
            if trials.best is None:
                raise
            stop = Stop.INTERRUPTED
        return _report(env, trials, stop)


def _algos_taking(algo: Any, options: dict[str, Any]) -> list[type]:
    """An option that only one kind of agent has rules out the other kind."""
    if not (algo is None or (isinstance(algo, type) and issubclass(algo, Planner | ApproxAgent))):
        raise TypeError(
            "algo must be one of the classes VI, SoftVI, PI, QEPI, ApproxPI and ApproxQEPI, or "
            f"None; got {brief(algo)}."
        )
    algos: list[type] = [algo] if algo else [VI, ApproxPI]
    if taking := [each for each in algos if options.keys() <= options_taken_by(each)]:
        return taking
    names = " and ".join(each.__name__ for each in algos)
    known = set().union(*map(options_taken_by, algos))
    for name in sorted(options.keys() - known):
        close = difflib.get_close_matches(name, [*known, "budget", "n_episodes"], 1)
        hint = f"Did you mean {close[0]!r}?" if close else "Leave it out, or choose another algo."
        raise TypeError(f"{name!r} is no option of tune, nor of {names}. {hint}")
    raise TypeError(f"Neither of {names} takes all of {', '.join(options)}. Leave one out.")


def _of_wrapper(env: Any) -> dict[str, Any]:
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
    sampler = options.get("sampler")
    if sampler is None:
        return options
    is_paid = isinstance(sampler, str) and sampler.lower() in CLOUD
    if not (is_paid or any(map(paid_category, samplers_among(reachable(sampler))))):
        return options
    warnings.warn(
        "tune never uses a paid sampler, so its agents use simulated annealing. To run the winner "
        "on your sampler, add sampler= to the line of code that the result gives.",
        stacklevel=3,
    )
    return {name: value for name, value in options.items() if name not in _SAMPLER_OPTIONS}


def _report(env: Any, trials: Trials, stop: Stop) -> Tuning:
    best = trials.best
    if best is None:
        raise trials.last_error or ValueError(
            f"A budget of {trials.budget:,} steps is too small to train an agent and run "
            f"{len(trials.episodes.search_seeds)} episodes. Raise budget, or lower n_episodes."
        )
    episodes = trials.episodes
    agent = best.agent
    with holding_back_messages():
        fresh, errors = episodes.run_fresh(agent)
        if isinstance(agent, ApproxAgent) or find_normaliser(env) is not None:
            agent.set_env(env)  # in place of the copy, or of the bare sub-environment
    for warning in best.warnings:
        warnings.warn(warning, stacklevel=3)
    if errors or fresh is None:
        warnings.warn(_account_of(fresh, errors), stacklevel=3)
    on_grid = isinstance(agent, Planner) and best.plan.discretizer.grid is not None
    return Tuning(
        agent=agent,
        options=dict(best.candidate.options),
        code=best.candidate.code(episodes.written(isinstance(agent, ApproxAgent)), on_grid),
        evaluation=fresh or best.sample.evaluation,
        trials=trials.records,
        settled=stop.is_settled,
        reason=stop.value + ", and the predicted return matches the real one" * stop.is_settled,
        _winner=trials.records.index(best.trial),
        _fresh_seed=episodes.fresh_seeds.start if fresh else None,
    )


def _account_of(fresh: Evaluation | None, errors: list[BaseException]) -> str:
    """Of a last evaluation that did not go as planned."""
    cause = "ran out of steps"
    if errors and isinstance(errors[-1], KeyboardInterrupt):
        cause = "was interrupted"
    elif errors:
        cause = f"raised {type(errors[-1]).__name__}: {errors[-1]}".rstrip(".")
    if fresh is None:
        return (
            f"The winner's evaluation {cause}. No fresh episode was finished, so its return is "
            "that of the episodes that chose it, which may be too high. Measure it with evaluate."
        )
    return (
        f"The winner's evaluation {cause}. Its return is that of the {len(fresh.returns)} fresh "
        "episodes that were finished."
    )
