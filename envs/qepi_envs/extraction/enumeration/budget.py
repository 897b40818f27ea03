"""The limits on one enumeration. Steps decide the model; the clock can only refuse early."""

import time

from qepi_envs.errors import ModelError
from qepi_envs.progress import Progress
from qepi_envs.simulation.step_counter import require_steps

MAX_STATES = 100_000
STEPS_PER_STATE = 30  # that `max_states` allows
SECONDS = 60  # of this thread's own work, unless a limit was given
_PATIENCE = 8  # seconds, after which states that keep coming may go on to the limit
_SHORTER = "FiniteMDP.from_env(env, samples=..., max_states=...) sets how far it goes."


class TooManyStates(ModelError):
    """A limit on states or steps was passed, as it would be on any machine."""


class Budget(Progress):
    def __init__(self, max_states: int | None, samples: int | None) -> None:
        super().__init__("Enumerating states", _SHORTER)
        self.most_states = max_states or MAX_STATES
        self._most_steps = max(self.most_states, MAX_STATES) * STEPS_PER_STATE
        self._is_timed = max_states is None and samples is None
        self._start = time.thread_time()
        self._states = 0
        self._early_states = 0

    def spend(self, steps: int, states: int, left: int = 0) -> None:
        """`states` have been found so far, and `left` more steps are known to be needed."""
        require_steps(left)
        is_growing = states > self._states
        self._states = max(states, self._states)
        spent = time.thread_time() - self._start
        if spent < _PATIENCE / 2:
            self._early_states = self._states
        elif is_growing and spent > _PATIENCE and states > 1.5 * self._early_states:
            left = max(left, self.done * self.most_states // states)
        self.advance(steps, left, hedge="may take up to")
        if not is_growing:
            return
        error: type[ModelError] = TooManyStates
        if states > self.most_states:
            limit = f"{self.most_states:,} states"
        elif self.done > self._most_steps:
            limit = f"{self._most_steps:,} steps"
        elif self._is_timed and spent > SECONDS:
            limit = f"{SECONDS} seconds"
            error = ModelError  # no grid takes over, or the clock would choose the model
        else:
            return
        raise error(
            f"State enumeration passed its limit of {limit}, with {states:,} states found and "
            f"more to come, at about {spent / states * 1e5:.0f} seconds for each 100,000. To go "
            "further, give the agent FiniteMDP.from_env(env, max_states=...) with a larger number. "
            "If observations hold a counter or a random layout, leave that out or fix it. If they "
            "are numbers that a grid could cover, pass grid=."
        )
