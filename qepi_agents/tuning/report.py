"""The end of a search: the winner's fresh episodes, its warnings, and the result."""

from collections.abc import Iterator
from statistics import fmean

from qepi_agents.evaluation.rollouts import Evaluation
from qepi_agents.linear.convergence import ADVICE, NO_BETTER
from qepi_agents.tuning.candidate import AgentMaker
from qepi_agents.tuning.outcome import Outcome
from qepi_agents.tuning.result import Tuning
from qepi_agents.tuning.stop import Stop
from qepi_agents.tuning.trials import Trials, holding_back_messages
from qepi_envs.errors import warn
from qepi_envs.simulation.step_counter import counting
from qepi_envs.types import EnvLike


def report(env: EnvLike, trials: Trials, stop: Stop) -> Tuning:
    """`env` is as the user gave it."""
    best = trials.best
    if best is None:
        raise trials.last_error or ValueError(
            f"A budget of {trials.budget.total:,} steps is too small to train an agent and to "
            "evaluate it. Raise budget."
        )
    episodes = trials.episodes
    candidate = best.candidate
    accounts = trials.accounts()
    with holding_back_messages(), counting(trials.budget.counter):
        fresh, errors = episodes.run_fresh(best.agent)
        if not candidate.is_planner:
            best.agent.set_env(env)  # in place of the copies
    for warning in (*_of_learning(trials, best), *_of_sampling(trials, best)):
        warn(warning)
    if errors or fresh is None:
        warn(_account_of(fresh, errors))
    evaluation = fresh or best.sample.evaluation
    on_grid = candidate.is_planner and best.plan.discretizer.grid is not None
    return Tuning(
        agent=best.agent,
        options=dict(candidate.options),
        build=AgentMaker(candidate.algo, dict(candidate.options)),
        code=candidate.code(episodes.written(candidate), on_grid),
        evaluation=evaluation,
        trials=accounts,
        settled=stop.is_settled,
        reason=stop.value + ", and the predicted return matches the real one" * stop.is_settled,
        _winner=trials.records.index(best.trial),
        _fresh_seed=episodes.fresh_seeds.start if fresh else None,
        _n_episodes=len(episodes.search_seeds),
        _cut=episodes.cut if evaluation.lengths.max() == episodes.cut else None,
    )


def _of_learning(trials: Trials, best: Outcome) -> Iterator[Warning]:
    """The winner's, less what the search has refuted. Its table shows what other tries gave."""
    length = best.candidate.options.get("total_timesteps", 0)
    has_gained = any(
        each.options.get("total_timesteps", 0) < length and best.trial.is_clearly_above(each)
        for each in trials.records
        if each.algo == best.trial.algo
    )
    for warning in best.warnings:
        text = str(warning)
        if not (has_gained and NO_BETTER in text):
            yield type(warning)(text.replace(ADVICE, "").strip()) if ADVICE in text else warning


def _of_sampling(trials: Trials, best: Outcome) -> Iterator[Warning]:
    """Of a loser too, if its last episodes of training, which sample, beat the winner's."""
    for each in trials.leaders.values():
        if each.sampling_advantage is None:
            continue
        trained = fmean(episode["r"] for episode in each.agent.ep_info_buffer)
        if each is best or trained > best.sample.evaluation.mean:
            number = trials.records.index(each.trial) + 1
            yield UserWarning(f"Trial {number}, {each.trial.algo}: {each.sampling_advantage}")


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
