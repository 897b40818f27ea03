"""The order in which the kinds of agent are tried, and how they share the budget."""

from dataclasses import dataclass

from qepi_agents.tuning.candidate import Candidate
from qepi_agents.tuning.first_planner import FirstPlanner
from qepi_agents.tuning.moves import Neighbours
from qepi_agents.tuning.outcome import Outcome
from qepi_agents.tuning.planner_search import PlannerSearch
from qepi_agents.tuning.stepping_search import GROWTH, learn_for, learn_longer, search_gamma
from qepi_agents.tuning.stop import Stop
from qepi_agents.tuning.trials import Trials

_SMALL_BUDGET = 200_000  # within which neither a grid nor ApproxPI can be relied on
_DYNA_TIMESTEPS = 5000
_FAIR_DYNA_TIMESTEPS = 15_000
_FIRST_TIMESTEPS = 150_000  # of an approximate agent, or an eighth of the budget
_FAIR_TIMESTEPS = 400_000
_LEAST_FIRST_TIMESTEPS = 10_000  # below which it gets just one run, on all that is left


@dataclass
class AgentSearch:
    """Any of the three candidates may be left out. Options that are `fixed` never change."""

    trials: Trials
    fixed: set[str]
    planner: Candidate | None = None
    dyna: Candidate | None = None
    approx: Candidate | None = None

    def run(self) -> Stop:
        """Returns why the search of the winner's class ended."""
        trials = self.trials
        total = trials.budget.total
        dyna_is_first = self.dyna and (total < _SMALL_BUDGET or trials.hides_its_reward())
        dyna = self._first_dyna() if dyna_is_first else None

        has_rival = bool(self.dyna or self.approx)
        planner = self.planner and FirstPlanner(trials, self.fixed, has_rival).run(self.planner)
        if planner and planner.is_sound and Neighbours(planner, self.fixed).is_exact:
            self.approx = None  # it could at best equal the planner

        steps = min(_FIRST_TIMESTEPS, total // 8)
        has_short_run = steps >= _LEAST_FIRST_TIMESTEPS or "total_timesteps" in self.fixed
        approx = learn_for(trials, self.approx, steps) if self.approx and has_short_run else None

        stops = {}
        if planner:
            kept = min(GROWTH * steps, total // 10) if has_short_run else total // 4
            stop = PlannerSearch(trials, planner, self.fixed, kept if self.approx else 0).run()
            if stop.is_settled and trials.best and trials.best.candidate.is_planner:
                return stop
            stops[planner.candidate.algo] = stop

        if dyna := dyna if dyna_is_first else self._first_dyna():
            stops[dyna.candidate.algo] = self._improve_dyna(dyna, has_short_run)
        if self.approx and not has_short_run:
            learn_for(trials, self.approx, total)
        elif approx:
            stops[approx.candidate.algo] = self._improve_approx(approx)
        return stops.get(trials.best and trials.best.candidate.algo, Stop.BUDGET)

    def _first_dyna(self) -> Outcome | None:
        if self.dyna is None:
            return None
        share = 1 if self.planner is None else 3 / 4  # a table takes some steps to check
        steps = min(_DYNA_TIMESTEPS, share * self.trials.budget.for_training)
        return learn_for(self.trials, self.dyna, steps)

    def _improve_dyna(self, first: Outcome, others_were_tried: bool) -> Stop:
        """Its steps are few, but fitting them is slow, so it goes on only while it leads."""
        trials = self.trials
        if "total_timesteps" in self.fixed:
            return Stop.FIXED
        is_behind = trials.best and trials.best.earns_more(first)
        if is_behind or (self.approx and not others_were_tried):
            return Stop.BUDGET
        kept = trials.budget.for_training // 2 if self.approx else 0
        return learn_longer(trials, first, _FAIR_DYNA_TIMESTEPS, kept)

    def _improve_approx(self, first: Outcome) -> Stop:
        is_fixed = "total_timesteps" in self.fixed
        if "gamma" not in self.fixed:
            for_longer = 0 if is_fixed else GROWTH * first.candidate.options["total_timesteps"]
            first = search_gamma(self.trials, first, kept=for_longer)
        return Stop.FIXED if is_fixed else learn_longer(self.trials, first, _FAIR_TIMESTEPS)
