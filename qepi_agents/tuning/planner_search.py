"""The search of a planner's options: cheap moves, then ever finer models while they gain.

Returns do not rise steadily with the states, so one level step is no plateau.
"""

from collections import Counter

from qepi_agents.agents.qepi import QEPI
from qepi_agents.agents.vi import VI
from qepi_agents.tuning.candidate import Candidate, written
from qepi_agents.tuning.moves import Cost, Move, Neighbours
from qepi_agents.tuning.outcome import Outcome
from qepi_agents.tuning.stop import Stop
from qepi_agents.tuning.trials import Trials
from qepi_envs.task import Task

_MOST_MEMORY = 2 * 10**9  # bytes, for one model
_GROWTH = 2.5  # of the states or samples, from one model to the next finer
LEAST_GROWTH = 1.4  # that still counts as finer
_LEVEL_MODELS = 3  # in a row, for the search to be settled
_MOST_FINER_MODELS = 6  # with no gain, counting those that predict their return wrongly
_TRIES_OF_A_MOVE = 2  # that fail, after which only the last look tries it

# As shares of the budget:
_ONE_MOVE = 1 / 12  # or a little more than the first model took
_ALL_MOVES = 1 / 3
_WHILE_BEHIND = 1 / 10  # that a planner gets to catch up with another agent


class PlannerSearch:
    """It starts from the `first` trial, and leaves `reserve` steps of the budget unspent."""

    def __init__(self, trials: Trials, first: Outcome, fixed: set[str], reserve: int) -> None:
        self._trials = trials
        self._first = first
        self._fixed = fixed
        self._reserve = reserve
        neighbours = Neighbours(first, fixed)
        self._tried = {_key(neighbours.candidate({}), first)}
        self._failures: Counter[str] = Counter()
        self._steps_of_moves = 0
        self._for_one_move = max(_ONE_MOVE * trials.budget.total, 1.25 * neighbours.cost.steps)
        self._skipped_a_move = False

    def run(self) -> Stop:
        anchor = self._improve(self._first, may_coarsen=True)  # the last model to gain
        if Neighbours(anchor, self._fixed).is_exact:
            return self._verdict(Stop.EXACT)
        finest = anchor
        holding: list[bool] = []  # for each finer model since the anchor, whether it predicts well
        while True:
            finer = self._finer(finest)
            if finer is Stop.FIXED:
                self._improve(anchor, is_last_look=True)
            if isinstance(finer, Stop):
                has_just_gained = not holding and anchor.beats(self._first)
                return Stop.IMPROVING if finer is Stop.BUDGET and has_just_gained else finer
            finest = self._improve(finer, only_repairs=not finer.beats(anchor))
            holding.append(finest.prediction_holds)

            # A model that predicts its own return wrongly is no evidence of a plateau.
            is_level = holding[-_LEVEL_MODELS:] == [True] * _LEVEL_MODELS
            if (is_level or self._is_hopeless(holding)) and not finest.beats(anchor):
                # The moves that seemed too dear or too unlikely get their turn before the verdict.
                self._skipped_a_move = False
                finest = self._improve(anchor, is_last_look=True)
                if not finest.beats(anchor):
                    sound = Stop.BUDGET if self._skipped_a_move else Stop.SETTLED
                    return self._verdict(sound if is_level else Stop.UNSTEADY)
            if finest.beats(anchor):
                anchor = finest
                holding = []

    @property
    def _best(self) -> Outcome:
        return self._trials.leaders[self._first.candidate.algo]

    @property
    def _steps_left(self) -> int:
        return self._trials.budget.for_training - self._reserve

    @property
    def _is_behind(self) -> bool:
        trials = self._trials
        spent = sum(each.steps for each in trials.records if each.algo == self._first.trial.algo)
        return spent > _WHILE_BEHIND * trials.budget.total and trials.best is not self._best

    def _is_hopeless(self, holding: list[bool]) -> bool:
        """Beside a sound winner, the dearest models are built only if they could settle it."""
        left = _MOST_FINER_MODELS - len(holding)
        cannot_settle = not holding[-1] and left < _LEVEL_MODELS
        return left == 0 or (cannot_settle and self._best.prediction_holds)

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
        room = _MOST_MEMORY / neighbours.cost.memory
        if neighbours.refines_grid:
            room = min(room, _most_states(outcome.candidate.algo) / outcome.plan.store.n_states)
        if min(affordable, room) < LEAST_GROWTH:
            return Stop.BUDGET if affordable < room else Stop.TOO_LARGE
        is_last = affordable < _GROWTH * (1 + LEAST_GROWTH)  # so it may as well have all the rest
        changes = neighbours.finer(min(affordable if is_last else _GROWTH, room))
        assert changes is not None
        candidate = neighbours.candidate(changes)
        if _key(candidate, outcome) == _key(neighbours.candidate({}), outcome):
            return Stop.BUDGET  # the least step that a side can take is beyond it
        self._tried.add(_key(candidate, outcome))
        return self._trials.run(candidate) or Stop.FAILED

    def _improve(
        self,
        outcome: Outcome,
        may_coarsen: bool = False,
        only_repairs: bool = False,
        is_last_look: bool = False,
    ) -> Outcome:
        """A local search, which takes the first move that gains.

        With `only_repairs`, it ends as soon as the model's prediction holds.
        """
        failed: set[str] = set()  # which are not tried again here, unless they need no new model
        while not (only_repairs and outcome.prediction_holds):
            neighbours = Neighbours(outcome, self._fixed)
            moves = neighbours.moves(self._first)
            if is_last_look:
                moves = [move for move in moves if not move.saves_steps]
            if may_coarsen and outcome.prediction_holds and neighbours.refines_grid:
                moves.insert(0, Move("fewer states", neighbours.finer(1 / _GROWTH) or {}, True))
                may_coarsen = False
            for move in moves:
                is_given_up = self._failures[move.name] >= _TRIES_OF_A_MOVE and not is_last_look
                if is_given_up or (move.name in failed and not move.keeps_model):
                    continue
                moved = self._try(outcome, neighbours, move, is_last_look)
                if moved is None:
                    continue
                if move.is_kept(outcome, moved):
                    outcome = moved
                    break
                self._failures[move.name] += 1
                failed.add(move.name)
            else:
                break
        return outcome

    def _try(
        self, outcome: Outcome, neighbours: Neighbours, move: Move, is_last_look: bool
    ) -> Outcome | None:
        """None if the move has been tried, or is too dear, or fails."""
        candidate = neighbours.candidate(move.changes)
        key = _key(candidate, outcome)
        if key in self._tried or self._is_behind:
            return None
        allowed = self._steps_left
        if move.keeps_model:
            candidate = outcome.candidate.changed(move.changes)  # with nothing more written out
            task = outcome.plan.task if allowed > 0 else None
        else:
            if not (is_last_look or move.saves_steps):
                left_for_moves = _ALL_MOVES * self._trials.budget.total - self._steps_of_moves
                allowed = int(min(allowed, left_for_moves, self._for_one_move))
            task = self._lay_out(candidate, neighbours, allowed)
        if task is None:
            self._skipped_a_move = True
            return None
        self._tried.add(key)
        return self._trials.run(candidate, task)

    def _lay_out(self, candidate: Candidate, beside: Neighbours, allowed: int) -> Task | None:
        """The task of a move, if its model can be built in the steps that are `allowed`."""
        if beside.cost.steps > 3 * allowed:  # no move saves so much, and laying out takes steps too
            return None
        task = self._trials.lay_out(candidate, most_steps=allowed)
        if task is None or task.model is None:
            return None
        cost = Cost.of(task.model, beside.noisy, beside.horizon)
        if cost.steps >= allowed or cost.memory > _MOST_MEMORY:
            return None
        self._steps_of_moves += cost.steps
        return task


def _key(candidate: Candidate, beside: Outcome) -> str:
    """Alike for candidates that differ only in whether they write out a default."""
    options = {"gamma": beside.agent.gamma, "repeat": 1} | candidate.options
    return str(sorted((name, written(name, value)) for name, value in options.items()))


def _most_states(algo: type) -> int:
    """Steps do not count the time to solve a model, which grows faster for some than for VI."""
    return 2**16 if issubclass(algo, QEPI) else 2**32 if issubclass(algo, VI) else 2**21
