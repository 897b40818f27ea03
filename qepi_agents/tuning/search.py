"""The search: cheap moves first, and then ever finer models until they gain nothing.

Returns do not rise steadily with the states, so one level step is no plateau.
"""

from collections import Counter
from enum import Enum
from typing import Any

from qepi_agents.agents.planner import task_of
from qepi_agents.agents.qepi import QEPI
from qepi_agents.agents.vi import VI
from qepi_agents.tuning.candidate import Candidate, written
from qepi_agents.tuning.moves import Cost, Move, Neighbours, pinned
from qepi_agents.tuning.trials import Outcome, Trials
from qepi_envs.extraction.grid import resizing

MOST_MEMORY = 2 * 10**9  # bytes, for one model
_GROWTH = 2.5  # of the states or samples, from one model to the next finer
_LEAST_GROWTH = 1.4  # that still counts as finer
_LEVEL_MODELS = 3  # in a row, for the search to be settled
_MOST_LEVEL_MODELS = 6  # in a row, while the predicted return is wrong
_TRIES_OF_A_MOVE = 2  # that fail, after which only the last look tries it

# As shares of the budget:
_FIRST_MODEL = 1 / 8
_ONE_MOVE = 1 / 12
_ALL_MOVES = 1 / 3
_WHILE_BEHIND = 1 / 6  # that a planner gets to catch up with ApproxPI

_FIRST_TIMESTEPS = 150_000
_TIMESTEPS_GROWTH = 3
_FAIR_TIMESTEPS = 400_000  # below which a level return says little


class Stop(Enum):
    """Why a search ended."""

    SETTLED = f"{_LEVEL_MODELS} finer models in a row gained nothing beyond noise"
    EXACT = "the model lists every state, so there is no finer one"
    IMPROVING = "the return was still improving when the budget ran out. Raise budget"
    BUDGET = "the budget ran out before enough finer models were tried. Raise budget"
    TOO_LARGE = "a finer model would be too large"
    MISMATCH = "the model's predicted return does not match the real one"
    WARNED = "the agent gave a warning"
    FIXED = "the options that would make the model finer were held fixed"
    FAILED = "a further trial failed, as the table says"
    BEHIND = "the planner stayed behind ApproxPI"
    NO_MODEL = "longer learning gained nothing, but with no model, a better policy may be missed"
    INTERRUPTED = "it was interrupted"


def search(
    trials: Trials, planner: Candidate | None, approx: Candidate | None, fixed: set[str]
) -> Stop:
    """Either candidate may be left out. Returns why the search of the winner's kind ended."""
    planning = PlannerSearch(trials, fixed)
    first = planner and planning.start(planner)
    is_solved = first and Neighbours(first, fixed).is_exact and first.prediction_holds
    steps = min(_FIRST_TIMESTEPS, trials.budget // 8)
    if approx and not is_solved:
        steps = approx.options.get("total_timesteps", steps)
        if steps <= trials.steps_left:
            trials.run(approx.changed({"total_timesteps": steps}))
    if trials.best_approx:
        planning.reserve = min(_TIMESTEPS_GROWTH * steps, trials.budget // 10)
    stop = planning.refine(first) if first else Stop.FAILED
    if trials.best_approx and (stop is not Stop.SETTLED or trials.best is trials.best_approx):
        is_fixed = "total_timesteps" in fixed
        approx_stop = Stop.FIXED if is_fixed else _learn_longer(trials, trials.best_approx)
        return approx_stop if trials.best is trials.best_approx else stop
    return stop


def _learn_longer(trials: Trials, last: Outcome) -> Stop:
    """Each run starts anew, since the schedule of a run depends on its length."""
    best = last
    while True:
        before = last.candidate.options["total_timesteps"]
        steps = min(_TIMESTEPS_GROWTH * before, trials.steps_left)
        if steps < _LEAST_GROWTH * before:
            return Stop.IMPROVING if best is last else Stop.BUDGET
        outcome = trials.run(last.candidate.changed({"total_timesteps": steps}))
        if outcome is None:
            return Stop.FAILED
        last = outcome
        if last.beats(best):
            best = last
        elif steps >= _FAIR_TIMESTEPS:
            return Stop.NO_MODEL


class PlannerSearch:
    def __init__(self, trials: Trials, fixed: set[str]) -> None:
        self.reserve = 0  # steps that are kept for ApproxPI
        self._trials = trials
        self._fixed = fixed
        self._tried: set[str] = set()
        self._failures: Counter[str] = Counter()
        self._steps_of_moves = 0
        self._skipped_a_move = False

    def start(self, candidate: Candidate) -> Outcome | None:
        """The planner as it comes, on a smaller grid if the budget is too small for its own."""
        trials = self._trials
        task = trials.lay_out(candidate, most_steps=trials.budget // 2)
        if task is None or task.model is None:
            return None
        grid = task.discretizer.grid
        share = _FIRST_MODEL * trials.budget / max(1, Cost.of(task.model, False, None).steps)
        if share < 1 and grid and "grid" not in self._fixed and not task.model.is_built:
            axes = resizing.continuous_axes(grid, grid.vertices(0, 1))
            shape = resizing.resized(grid, share, axes).shape
            candidate = pinned(candidate, task.model).changed({"grid": shape})
            task = None
        outcome = trials.run(candidate, task, most_steps=trials.budget // 2)
        if outcome:
            self._tried.add(_key(Neighbours(outcome, self._fixed).candidate({}), outcome))
        return outcome

    def refine(self, first: Outcome) -> Stop:
        self._first = first
        anchor = rung = self._improve(first, may_coarsen=True)  # the last to gain, and the finest
        if Neighbours(anchor, self._fixed).is_exact:
            return self._verdict(Stop.EXACT)
        level = 0
        while True:
            finer = self._finer(rung)
            if finer is Stop.FIXED:
                self._improve(anchor, is_last_look=True)
            if isinstance(finer, Stop):
                return Stop.IMPROVING if finer is Stop.BUDGET and not level else finer
            rung = finer
            if rung.beats(anchor) or not self._best.prediction_holds:
                rung = self._improve(rung)
            level += 1
            if rung.beats(anchor):
                anchor = rung
                level = 0
            if level >= (_LEVEL_MODELS if self._best.prediction_holds else _MOST_LEVEL_MODELS):
                # The moves that seemed too dear or too unlikely get their turn before the verdict.
                self._skipped_a_move = False
                rung = self._improve(anchor, is_last_look=True)
                if not rung.beats(anchor):
                    return Stop.BUDGET if self._skipped_a_move else self._verdict(Stop.SETTLED)
                anchor = rung
                level = 0

    @property
    def _best(self) -> Outcome:
        assert self._trials.best_planner is not None
        return self._trials.best_planner

    @property
    def _steps_left(self) -> int:
        return self._trials.steps_left - self.reserve

    @property
    def _is_behind(self) -> bool:
        trials = self._trials
        has_had_its_turn = trials.counter.steps > _WHILE_BEHIND * trials.budget
        return has_had_its_turn and trials.best is trials.best_approx

    def _verdict(self, if_sound: Stop) -> Stop:
        if not self._best.prediction_holds:
            return Stop.MISMATCH
        return Stop.WARNED if self._best.was_warned_of else if_sound

    def _finer(self, outcome: Outcome) -> Outcome | Stop:
        neighbours = Neighbours(outcome, self._fixed)
        if neighbours.finer(_GROWTH) is None:
            return Stop.FIXED
        if self._is_behind:
            return Stop.BEHIND
        # A tenth is kept back, since a grid's sides are rounded.
        affordable = 0.9 * self._steps_left / max(1, neighbours.cost.steps)
        room = MOST_MEMORY / neighbours.cost.memory
        if neighbours.refines_grid:
            room = min(room, _most_states(outcome.candidate.algo) / outcome.agent.mdp.n_states)
        if min(affordable, room) < _LEAST_GROWTH:
            return Stop.BUDGET if affordable < room else Stop.TOO_LARGE
        is_last = affordable < _GROWTH * (1 + _LEAST_GROWTH)  # so it may as well have all the rest
        changes = neighbours.finer(min(affordable if is_last else _GROWTH, room))
        assert changes is not None
        candidate = neighbours.candidate(changes)
        if candidate.options.items() <= neighbours.candidate({}).options.items():
            return Stop.BUDGET  # the least step that a side can take is beyond it
        self._tried.add(_key(candidate, outcome))
        return self._trials.run(candidate) or Stop.FAILED

    def _improve(
        self, outcome: Outcome, may_coarsen: bool = False, is_last_look: bool = False
    ) -> Outcome:
        """A local search, which takes the first move that gains."""
        while True:
            neighbours = Neighbours(outcome, self._fixed)
            moves = [
                each
                for each in neighbours.moves(self._first)
                if not (is_last_look and each.saves_steps)
            ]
            if may_coarsen and outcome.prediction_holds and neighbours.refines_grid:
                moves.insert(0, Move("fewer states", neighbours.finer(1 / _GROWTH) or {}, True))
                may_coarsen = False
            for move in moves:
                if self._failures[move.name] >= _TRIES_OF_A_MOVE and not is_last_look:
                    continue
                moved = self._try(outcome, neighbours, move, is_last_look)
                if moved is None:
                    continue
                if moved.beats(outcome) or (move.saves_steps and not outcome.beats(moved)):
                    outcome = moved
                    break
                self._failures[move.name] += 1
            else:
                return outcome

    def _try(
        self, outcome: Outcome, neighbours: Neighbours, move: Move, is_last_look: bool
    ) -> Outcome | None:
        """None if the move has been tried, or is too dear, or fails."""
        trials = self._trials
        candidate = neighbours.candidate(move.changes)
        key = _key(neighbours.candidate({}).changed(move.changes), outcome)
        if key in self._tried or self._is_behind:
            return None
        allowed = self._steps_left
        if not is_last_look and not move.saves_steps:
            left_for_moves = _ALL_MOVES * trials.budget - self._steps_of_moves
            allowed = min(allowed, int(_ONE_MOVE * trials.budget), int(left_for_moves))
        if move.changes.keys() == {"gamma"}:  # the same model will do
            task: Any = task_of(outcome.agent)
            cost = Cost(0, 0)
        else:
            is_hopeless = neighbours.cost.steps > 2 * allowed and not move.saves_steps
            task = None if is_hopeless else trials.lay_out(candidate, most_steps=allowed)
            cost = task and Cost.of(task.model, neighbours.noisy, neighbours.horizon)
        if task is None or cost.steps >= allowed or cost.memory > MOST_MEMORY:
            self._skipped_a_move = True
            return None
        self._tried.add(key)
        self._steps_of_moves += cost.steps
        return trials.run(candidate, task)


def _key(candidate: Candidate, beside: Outcome) -> str:
    """Alike for candidates that differ only in whether they write out a default."""
    options = {"gamma": beside.agent.gamma, "repeat": 1} | candidate.options
    return str(sorted((name, written(name, value)) for name, value in options.items()))


def _most_states(algo: type) -> int:
    """Steps do not count the time to solve a model, which grows faster for some than for VI."""
    return 2**16 if issubclass(algo, QEPI) else 2**32 if issubclass(algo, VI) else 2**21
