"""A network needs numbers of about 1: the check for that, and `VecNormalize` as the cure."""

from collections.abc import Iterable, Iterator
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qepi_agents.errors import import_extra
from qepi_agents.evaluation.rollouts import is_image, own_normaliser
from qepi_envs.simulation.runner import Episode

_LARGE = 20  # a root mean square. Gymnasium's classic control stays under half of it
_SMALL = 1e-3  # the largest absolute value


def is_sb3(model: object) -> bool:
    """Whether it is an algorithm of Stable-Baselines3 or of a library built on it, or its class."""
    return hasattr(model, "policy_aliases")


def put_under_vec_normalize(model: Any) -> Any:
    """For a new model. One of another library, or with a VecNormalize already, is left as it is."""
    if not is_sb3(model) or own_normaliser(model) is not None:
        return model
    keys = list(_boxes(model.observation_space))
    normaliser = import_extra("stable_baselines3", "sb3").common.vec_env.VecNormalize(
        model.get_env(),
        norm_obs=bool(keys),
        norm_obs_keys=None if keys in ([], [None]) else keys,
        gamma=getattr(model, "gamma", 0.99),
    )
    model.set_env(normaliser)
    return model


class ScaleCheck:
    """Watches the episodes of an evaluation, and so takes no steps of its own."""

    def __init__(self, space: gym.Space) -> None:
        self._keys = list(_boxes(space))
        self._squares: list[np.ndarray] = []  # by episode, of each observed number and the reward
        self._largest: list[np.ndarray] = []

    def watching(self, episodes: Iterable[Episode]) -> Iterator[Episode]:
        for episode in episodes:
            observed = (
                [np.ravel(each if key is None else each[key]) for each in episode.observations]
                for key in self._keys
            )
            numbers = np.column_stack([*observed, [step.reward for step in episode]])
            self._squares.append(np.square(numbers, dtype=float).mean(axis=0))
            self._largest.append(np.abs(numbers).max(axis=0))
            yield episode

    def faults(self) -> list[str]:
        """Such as "observations of about 500"."""
        sizes = np.sqrt(np.mean(self._squares, axis=0))
        largest = np.max(self._largest, axis=0)
        is_off = (sizes > _LARGE) | ((largest > 0) & (largest < _SMALL))
        found = {"observations": sizes[:-1][is_off[:-1]], "rewards": sizes[-1:][is_off[-1:]]}
        return [
            f"{name} of about {float(f'{off.max():.0e}'):g}"
            for name, off in found.items()
            if off.size
        ]


def _boxes(space: gym.Space) -> Iterator[str | None]:
    """The keys of what to scale, or None for the whole. A network scales images itself."""
    for key, part in space.items() if isinstance(space, spaces.Dict) else [(None, space)]:
        if isinstance(part, spaces.Box) and not is_image(part):
            yield key
