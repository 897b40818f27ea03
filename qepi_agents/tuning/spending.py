"""`StepBudget`: how `tune`'s steps are shared between training and episodes."""

from qepi_envs.simulation.simulator import STEPS_WITHOUT_LIMIT
from qepi_envs.simulation.step_counter import StepCounter


class StepBudget:
    """Training never gets the steps that its own episodes, and the winner's, will need.

    Attributes:
        total: The most calls of `step` that the search may make.
        counter: Counts them, and refuses any that are beyond its limit.
        for_episodes: The most that one trial's episodes should take. It runs fewer to keep to that.
    """

    def __init__(self, total: int, n_episodes: int, time_limit: int | None) -> None:
        self.total = total
        self.counter = StepCounter(total)
        length = time_limit or STEPS_WITHOUT_LIMIT
        if time_limit is None:
            least = min(2 * length, total // 10)
        else:  # two episodes, as an interval needs, unless that would leave little to learn from
            least = min(2 * length if 10 * length <= total else length, total // 3)
        self.for_episodes = max(total // 20, least, 1)
        self._least = least if time_limit else 0
        self._guess = min(self.for_episodes, n_episodes * length)
        self._most_taken = 0  # by the episodes of one trial

    @property
    def for_winner(self) -> int:
        """What is kept back for its fresh episodes, at the least."""
        return max(self._most_taken or self._guess, self._least)

    @property
    def for_training(self) -> int:
        """A little more is kept back, since a better agent's episodes may be longer."""
        kept = 2 * self.for_winner + min(self.for_winner, self.total // 10)
        return self.total - self.counter.steps - kept

    def note_episodes(self, steps: int) -> None:
        self._most_taken = max(self._most_taken, steps)
