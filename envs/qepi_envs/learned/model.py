"""What the two kinds of model, smooth and of counts, take and return."""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np


class Stance(Enum):
    """What a model's rewards make of steps that the log says little of."""

    PESSIMISTIC = auto()  # a penalty, as in MOPO (Yu and others, 2020)
    OPTIMISTIC = auto()  # a bonus, as in R-max (Brafman and Tennenholtz, 2002)
    NEUTRAL = auto()


class Prediction(NamedTuple):
    successors: np.ndarray
    rewards: np.ndarray
    terminated: np.ndarray
    doubt: np.ndarray  # from 0 where the log has such steps, to 1 where it says nothing


class Accuracy(NamedTuple):
    """Of a model on steps that it was not fitted to."""

    summary: str
    is_poor: bool
    memory: float = 0  # the share of its error that earlier steps explain
