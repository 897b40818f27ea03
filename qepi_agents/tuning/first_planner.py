"""A planner's first trial: as it comes if that fits the budget, or else cheaper, or not at all."""

from qepi_agents.tuning.candidate import Candidate
from qepi_agents.tuning.moves import Cost, pinned
from qepi_agents.tuning.outcome import Outcome
from qepi_agents.tuning.trials import Trials
from qepi_envs.building import LazyModel
from qepi_envs.extraction.enumeration.search import FIRST_SAMPLES
from qepi_envs.extraction.grid import resizing
from qepi_envs.mdp.observations import is_float_box, leaf_spaces
from qepi_envs.options import DEFAULT_STATES
from qepi_envs.task import Task

_CHEAP = 1 / 7  # of the budget, for a model from which a search can afford to go on
_AT_MOST = 4 / 5  # of what is left, for the default model
_FEW_AXES = 3  # on which a default grid is likely to be worth that much
_USEFUL_STATES = 1000  # on so few axes
_INSPECTION = 10_000  # steps, which is ample to find the state of an environment
_USUAL_DRAFTS = 4  # that a search for bounds builds
_MOST_DRAFTS = 20


class FirstPlanner:
    """With a `rival`, no steps go to a model that is unlikely to be finished, or to be of use."""

    def __init__(self, trials: Trials, fixed: set[str], has_rival: bool) -> None:
        self._trials = trials
        self._budget = trials.budget
        self._fixed = fixed
        self._has_rival = has_rival

    def run(self, candidate: Candidate) -> Outcome | None:
        """The trial from which the search of its options is to start."""
        space = self._trials.episodes.env.observation_space
        may_grid = any(map(is_float_box, leaf_spaces(space)))
        candidate, task = self._lay_out(candidate) if may_grid else self._enumerate(candidate)
        if task is None or task.model is None:
            return None
        if task.model.is_built:
            return self._trials.run(candidate, task)
        return self._fill_grid(candidate, task, task.model)

    def _enumerate(self, candidate: Candidate) -> tuple[Candidate, Task | None]:
        trials = self._trials
        most = self._budget.total // 2 if self._has_rival else self._budget.for_training
        task = trials.lay_out(candidate, most)
        if task or not trials.ran_out_of_steps or "samples" in candidate.options:
            return candidate, task
        spent = trials.records[-1].steps
        if spent > most // 2:  # so it has too many states, and not just noise
            return candidate, None
        candidate = candidate.changed({"samples": FIRST_SAMPLES})
        return candidate, trials.lay_out(candidate, most - spent)

    def _lay_out(self, candidate: Candidate) -> tuple[Candidate, Task | None]:
        """Where bounds must be searched for, and that is too dear, the search uses drafts."""
        trials = self._trials
        half = self._budget.total // 2
        steps = max(half // 10, min(_INSPECTION, half // 2) if self._has_rival else _INSPECTION)
        task = trials.lay_out(candidate, steps, largest_grid=steps / _USUAL_DRAFTS)
        if task or not trials.ran_out_of_steps:
            return candidate, task
        for_one = half / (_MOST_DRAFTS if self._has_rival else _USUAL_DRAFTS)
        if for_one < DEFAULT_STATES["draft"]:
            return candidate, None
        task = trials.lay_out(candidate, half, largest_grid=for_one, resolution="draft")
        if task and task.model and not task.model.is_built:
            candidate = pinned(candidate, task.model)
            task = trials.lay_out(candidate, half)
        return candidate, task

    def _fill_grid(self, candidate: Candidate, task: Task, model: LazyModel) -> Outcome | None:
        """Noise, which multiplies the cost, shows only when the first steps have been taken."""
        trials = self._trials
        left = self._budget.for_training
        most = left if "grid" in self._fixed else _AT_MOST * left
        if self._has_rival and len(model.discretizer.shape) > _FEW_AXES:
            most = _CHEAP * self._budget.total
        if (steps := Cost.of(model, False, None).steps) > most:
            if (cheaper := self._cheaper(candidate, model, is_noisy=False)) is None:
                trials.refuse(candidate, steps)
                return None
            outcome = trials.run(cheaper, largest_grid=max(most, left / 2))
        else:
            outcome = trials.run(candidate, task, largest_grid=max(most, left / 2))
            if outcome and not outcome.prediction_holds:  # so it will take many trials to mend
                cheaper = self._cheaper(candidate, model, model.get().noisy)
                return (trials.run(cheaper) if cheaper else None) or outcome
        if outcome or not trials.ran_out_of_steps:
            return outcome
        cheaper = self._cheaper(candidate, model, is_noisy=True)
        return trials.run(cheaper) if cheaper else None

    def _cheaper(self, candidate: Candidate, model: LazyModel, is_noisy: bool) -> Candidate | None:
        """None if it is cheap already, or cannot be made so and stay useful."""
        steps = Cost.of(model, is_noisy, None).steps
        if steps <= _CHEAP * self._budget.total:
            return None
        share = _CHEAP * (self._budget.total - self._budget.counter.steps) / steps
        may_shrink = "grid" not in self._fixed
        changes: dict[str, object] = {}
        if is_noisy and "samples" not in candidate.options:  # states and samples both give way
            usual = steps / max(1, Cost.of(model, False, None).steps)
            changes["samples"] = fewer = max(2, int(usual * share ** (0.5 if may_shrink else 1)))
            share *= usual / fewer
        grid = model.discretizer.grid
        assert grid is not None
        if may_shrink and share < 1:
            least = min(1 / 16, _USEFUL_STATES / grid.size) if grid.ndim <= _FEW_AXES else 1 / 4
            if self._has_rival and share < least:
                return None
            axes = resizing.continuous_axes(grid, grid.vertices(0, 1))
            changes["grid"] = resizing.resized(grid, share, axes).shape
        return pinned(candidate, model).changed(changes) if changes else None
