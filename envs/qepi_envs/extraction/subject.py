"""What every route is asked about: an environment and options, with what was found out so far."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np

from qepi_envs.extraction.grid.finding import Found, find_state
from qepi_envs.extraction.grid.layout import choose_actions, likely_probes
from qepi_envs.extraction.grid.survey import Survey, survey
from qepi_envs.options import Options
from qepi_envs.simulation.clocks import find_clock
from qepi_envs.simulation.game import Clock


@dataclass(eq=False)
class Subject:
    env: gym.Env
    options: Options

    @cached_property
    def actions(self) -> np.ndarray:
        return choose_actions(self.env, self.options)[0]

    @cached_property
    def clock(self) -> Clock:
        return find_clock(self.env, self.actions)

    @cached_property
    def survey(self) -> Survey:
        probes = likely_probes(self.options, len(self.actions))
        return survey(self.env, self.actions, self.options.to_state, probes)

    @cached_property
    def found(self) -> Found:
        """Options that name every observed number keep even the constant ones as axes."""
        options, size = self.options, self.survey.seen.shape[1]
        per_axis: list[Any] = [
            options.grid,
            *(options.bounds if np.iterable(options.bounds) else ()),
        ]
        named = any(math.prod(np.shape(each)) == size > 1 for each in per_axis)
        keep_all = (
            named
            or (options.periodic is not None and options.bounds is None)
            or bool(self.survey.whole.all())
        )
        return find_state(self.env, self.survey, self.actions, bool(options.to_state), keep_all)
