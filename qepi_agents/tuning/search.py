"""Shares the budget between a planner and an approximate agent."""

from qepi_agents.tuning.candidate import Candidate
from qepi_agents.tuning.moves import Neighbours
from qepi_agents.tuning.planner_search import LEAST_GROWTH, PlannerSearch, first_trial
from qepi_agents.tuning.stop import Stop
from qepi_agents.tuning.trials import Outcome, Trials

_FIRST_TIMESTEPS = 150_000
_GROWTH = 3  # of the timesteps, from one run to the next
_FAIR_TIMESTEPS = 400_000  # below which a level return says little


def search(
    trials: Trials, planner: Candidate | None, approx: Candidate | None, fixed: set[str]
) -> Stop:
    """Either candidate may be left out. Returns why the search of the winner's kind ended."""
    first = planner and first_trial(trials, planner, fixed)
    reserve = 0
    is_solved = first and first.is_sound and Neighbours(first, fixed).is_exact
    if approx and not is_solved:  # else it could at best equal the planner
        steps = approx.options.get("total_timesteps", min(_FIRST_TIMESTEPS, trials.budget // 8))
        if steps <= trials.timesteps_left:
            trials.run(approx.changed({"total_timesteps": steps}))
            reserve = min(_GROWTH * steps, trials.budget // 10)  # for its second run

    stop = PlannerSearch(trials, first, fixed, reserve).run() if first else Stop.FAILED
    if trials.best_approx is None or (stop.is_settled and trials.best is trials.best_planner):
        return stop
    is_fixed = "total_timesteps" in fixed
    approx_stop = Stop.FIXED if is_fixed else _learn_longer(trials, trials.best_approx)
    return approx_stop if trials.best is trials.best_approx else stop


def _learn_longer(trials: Trials, first: Outcome) -> Stop:
    """Each run starts anew, since the schedule of a run depends on its length."""
    best = last = first
    while True:
        before = last.candidate.options["total_timesteps"]
        # A tenth is kept back, since a better agent's episodes may be far longer than any so far.
        steps = min(_GROWTH * before, int(0.9 * trials.timesteps_left))
        if steps < LEAST_GROWTH * before:
            return Stop.IMPROVING if best is last and best is not first else Stop.BUDGET
        outcome = trials.run(last.candidate.changed({"total_timesteps": steps}))
        if outcome is None:
            return Stop.FAILED
        last = outcome
        if last.beats(best):
            best = last
        elif steps >= _FAIR_TIMESTEPS:
            return Stop.NO_MODEL
