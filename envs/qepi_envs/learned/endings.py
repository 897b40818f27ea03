"""Which steps end an episode, and what those pay beyond an ordinary step."""

import numpy as np

from qepi_envs.learned.neighbours import nearest


class Endings:
    """Inputs are the features of a step's successor, and then those of its action."""

    def __init__(
        self, inputs: np.ndarray, terminated: np.ndarray, extra_rewards: np.ndarray, seed: int
    ) -> None:
        from sklearn.tree import DecisionTreeClassifier  # slow to import

        self._tree = DecisionTreeClassifier(random_state=seed).fit(inputs, terminated)
        self._last_steps = inputs[terminated]
        self._extra_rewards = extra_rewards[terminated]

    def __call__(self, inputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether each step is the last, and for those that are, the extra reward."""
        terminated = self._tree.predict(inputs.astype(np.float32), check_input=False)
        if not terminated.any():
            return terminated, np.zeros(0)
        return terminated, self._extra_rewards[nearest(inputs[terminated], self._last_steps)]
