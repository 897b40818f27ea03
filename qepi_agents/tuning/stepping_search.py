"""The search for an agent that steps: its discount, and how long it learns.

Each run starts anew, since the schedule of a run depends on its length.
"""

from qepi_agents.tuning.candidate import Candidate, discount_for
from qepi_agents.tuning.outcome import NEGLIGIBLE, Outcome
from qepi_agents.tuning.planner_search import LEAST_GROWTH
from qepi_agents.tuning.stop import Stop
from qepi_agents.tuning.trials import Trials

GROWTH = 3  # of the timesteps, from one run to the next
_REACH_FACTOR = 5  # between the steps that one gamma and the next look ahead
_LEAST_REACH = 2
_LEAST_TIMESTEPS = 200


def learn_for(trials: Trials, candidate: Candidate, steps: float) -> Outcome | None:
    """For as many of the `steps` as fit, unless the user has given a number. None if few fit."""
    n_envs = candidate.n_envs
    fitting = trials.budget.for_training // n_envs * n_envs
    steps = int(min(steps, fitting))
    if "total_timesteps" in candidate.options:
        return trials.run(candidate)
    if steps < _LEAST_TIMESTEPS:
        return None
    return trials.run(candidate.changed({"total_timesteps": steps}))


def search_gamma(trials: Trials, first: Outcome, kept: int) -> Outcome:
    """Lower while that earns more, or else higher. It leaves `kept` steps unspent."""
    best = first
    for factor in (1 / _REACH_FACTOR, _REACH_FACTOR):
        while trials.budget.for_training - best.trial.steps >= kept:
            reach = 1 / (1 - best.agent.gamma)
            longest = best.sample.evaluation.lengths.max()
            wanted = max(_LEAST_REACH, factor * reach)
            if wanted > reach and 2 * longest < wanted:  # values cannot be learned so far ahead
                break
            if (gamma := discount_for(wanted)) == best.agent.gamma:
                break
            outcome = trials.run(best.candidate.changed({"gamma": gamma}))
            if outcome is None or not outcome.earns_more(best, NEGLIGIBLE):
                break
            best = outcome
        if best is not first:
            break
    return best


def learn_longer(trials: Trials, first: Outcome, fair: int, kept: int = 0) -> Stop:
    """Until that gains nothing. A level return says little in fewer steps than are `fair`."""
    best = last = first
    while True:
        before = last.candidate.options["total_timesteps"]
        # A tenth is kept back, since a better agent's episodes may be far longer than any so far.
        affordable = int(0.9 * (trials.budget.for_training - kept))
        is_last = affordable < GROWTH * (1 + LEAST_GROWTH) * before  # so it may have all the rest
        steps = affordable if is_last else GROWTH * before
        if steps < LEAST_GROWTH * before:
            return Stop.IMPROVING if best is last and best is not first else Stop.BUDGET
        outcome = trials.run(last.candidate.changed({"total_timesteps": steps}))
        if outcome is None:
            return Stop.FAILED
        last = outcome
        if last.beats(best):
            best = last
        elif steps >= fair:
            return Stop.LEVEL
