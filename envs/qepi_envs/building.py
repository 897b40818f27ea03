"""From an environment to its model: this picks one of the three builders, and checks its result."""

from collections import Counter
from contextlib import suppress
from typing import NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import spaces

from qepi_envs.classic_control import find_builtin
from qepi_envs.diagnostics.findings import Finding
from qepi_envs.diagnostics.model import check_grid, check_model
from qepi_envs.errors import ModelError, brief
from qepi_envs.extraction.enumeration.budget import TooManyStates
from qepi_envs.extraction.enumeration.builder import enumerate_states
from qepi_envs.extraction.grid.builder import GridBuilder, has_physics
from qepi_envs.extraction.grid.layout import MAX_OBSERVED
from qepi_envs.extraction.model import Model
from qepi_envs.extraction.source import Source
from qepi_envs.extraction.table import read_table
from qepi_envs.learned.env import bare_learned, fit_of
from qepi_envs.learned.planning import Blueprint, blueprint
from qepi_envs.mdp.discretizer import Discretizer, GridDiscretizer
from qepi_envs.mdp.finite import MDP
from qepi_envs.mdp.observations import flat_bounds, flatten, is_float_box, leaf_spaces
from qepi_envs.mdp.store import Store
from qepi_envs.options import HOOKS, Options
from qepi_envs.simulation.fingerprint import Fingerprint
from qepi_envs.simulation.wrappers import NORMALISERS, refuse_layers

_RESETS = 300  # that must nearly all differ, for the starts to count as continuous


class Built(NamedTuple):
    model: Model
    findings: list[Finding]


class LazyModel:
    """A model whose states and actions are known. A grid's transitions are built on first use."""

    def __init__(self, discretizer: Discretizer, options: Options | None = None) -> None:
        self.discretizer = discretizer
        self.options = options  # with those that the builder chose; None where none were used
        self.mdp: MDP | None = None  # the one public object for this model
        self.fingerprint: Fingerprint | None = None  # of the environment, as it was modelled
        self._builder: GridBuilder | None = None
        self._blueprint: Blueprint | None = None
        self._built: Built | None = None

    @classmethod
    def of_model(
        cls, model: Model, env: gym.Env | None = None, options: Options | None = None
    ) -> "LazyModel":
        lazy = cls(model.store.discretizer, options)
        lazy._built = Built(model, [] if env is None else list(check_model(model, env)))
        return lazy

    @classmethod
    def of_builder(cls, builder: GridBuilder) -> "LazyModel":
        lazy = cls(builder.discretizer, builder.options)
        lazy._builder = builder
        return lazy

    @classmethod
    def of_blueprint(cls, learned: Blueprint) -> "LazyModel":
        lazy = cls(learned.discretizer)
        lazy._blueprint = learned
        return lazy

    @property
    def is_built(self) -> bool:
        return self._built is not None

    @property
    def bytes_to_build(self) -> int:
        maker = self._builder or self._blueprint
        return maker.bytes_needed if maker and not self.is_built else 0

    @property
    def is_vectorised(self) -> bool:
        """Whether it is built from batched dynamics, and not by real steps."""
        if self._builder is None or (self._built is not None and self._built.model.steps):
            return False
        return self._builder.is_vectorised

    def get(self) -> Model:
        return self._build().model

    @property
    def findings(self) -> list[Finding]:
        """What the model's checks found. It is for the caller to warn of them."""
        return self._build().findings

    def _build(self) -> Built:
        if self._built is None and self._blueprint is not None:
            self._built = Built(self._blueprint.build(), [])
        if self._built is None:
            builder = self._builder
            assert builder is not None
            env = builder.source.env
            if self.is_stale(env):
                builder.source.forget()
            with builder.source.notice.shared(), builder.dynamics() as dynamics:
                model = builder.build(dynamics)
                findings = [*check_grid(model, builder, dynamics), *check_model(model, env)]
            self._built = Built(model, findings)
        return self._built

    def rebuild(self, discretizer: GridDiscretizer) -> Store:
        """The same dynamics on other vertices, or with another action repeat."""
        assert self._builder is not None
        return self._builder.rebuild(discretizer)

    def is_stale(self, env: gym.Env) -> bool:
        """Whether the environment has been changed since it was modelled."""
        actions = self.discretizer.actions
        return self.fingerprint is not None and self.fingerprint.differs_from(env, actions)


def prepare_model(env: gym.Env, options: Options, must_be_grid: bool = False) -> LazyModel:
    """Reads a table or enumerates the states at once. Of a grid, it only chooses the vertices."""
    if (learned := bare_learned(env)) and not any(getattr(options, hook) for hook in HOOKS):
        return LazyModel.of_blueprint(blueprint(fit_of(learned), options))
    source = Source(env, options)
    with source.notice.shared():
        lazy = (
            LazyModel.of_builder(GridBuilder(source)) if must_be_grid else _choose_builder(source)
        )
    lazy.fingerprint = Fingerprint.of(env, source.actions)
    return lazy


def _choose_builder(source: Source) -> LazyModel:
    options = source.options
    space = source.env.observation_space
    if table := read_table(source):
        return LazyModel.of_model(table, source.env)
    if options.kind == "grid" or (options.kind == "any" and has_physics(source)):
        return LazyModel.of_builder(GridBuilder(source))
    if lattice := _integer_lattice(source):
        return lattice

    may_grid = source.has_box and flat_bounds(space) is not None and options.kind != "finite"
    if may_grid and (options.needs_grid or _suits_a_grid(source)):
        return LazyModel.of_builder(GridBuilder(source))
    options.refuse_grid()
    refuse_layers(source.env, NORMALISERS)
    if _has_continuous_parts(source):
        if may_grid:
            return LazyModel.of_builder(GridBuilder(source))
        raise ModelError(
            f"The observations, {brief(space)}, hold continuous numbers, so they cannot be listed. "
            "For a grid, pass the agent the environment itself, with no text in its observations."
        )
    try:
        return LazyModel.of_model(enumerate_states(source, options.samples), source.env, options)
    except TooManyStates as limit:
        # Too many to list, but perhaps not to cover.
        if may_grid and source.may_infer and source.state().access:
            with suppress(ValueError):
                return LazyModel.of_builder(GridBuilder(source, enumeration_limit=str(limit)))
        raise


def _integer_lattice(source: Source) -> LazyModel | None:
    """For a small Box of integers in `env.unwrapped.state`: a grid with a vertex for each.

    Unlike enumeration, it keeps the values in the Box's shape. At any doubt, it is not used.
    """
    space = source.env.observation_space
    if source.options.kind != "any" or source.options.needs_grid or find_builtin(source.env):
        return None
    if not isinstance(space, spaces.Box) or space.low.size > MAX_OBSERVED:
        return None
    with suppress(ValueError):
        is_bounded = np.isfinite(flat_bounds(space) or np.inf).all()
        if not is_bounded or source.rollout().masked or not source.observed().integer.all():
            return None
        state = source.state()
        if state.access and state.state_map is None and state.access.places[0].path == (0, "state"):
            lattice = LazyModel.of_builder(GridBuilder(source))
            return None if lattice.findings else lattice
    return None


def _suits_a_grid(source: Source) -> bool:
    """Whether to use a grid for floats. A few recurring values are enumerated instead."""
    space = source.env.observation_space
    if not is_float_box(space):
        return False
    if find_builtin(source.env):
        return True
    if not source.may_infer:
        return False
    observed = source.observed()
    if observed.integer.all():
        return False
    state = source.state()
    if state.verbatim:  # the observation equals the attributes, so a grid is sure to work
        return True
    if len(np.unique(observed.before)) <= len(observed.before) / 4:
        return False
    is_explained = state.access is not None and not state.unexplained
    return is_explained or _has_continuous_parts(source)


def _has_continuous_parts(source: Source) -> bool:
    """Says at once what enumeration would take a minute to find out."""
    space = source.env.observation_space
    if not any(map(is_float_box, leaf_spaces(space))):
        return False

    def fractions(observation: object) -> list[tuple[int, float]]:
        """The numbers that are not integers, each with its place."""
        with suppress(LookupError, TypeError, ValueError):  # enumeration names such an observation
            numbers = flatten(space, observation)
            places = np.flatnonzero(numbers != np.rint(numbers))
            return list(zip(places.tolist(), numbers[places].tolist(), strict=True))
        return []

    steps = source.rollout().steps
    frames = {id(step.observation): step.observation for step in steps}  # equal images are one
    in_episodes = {each for frame in frames.values() for each in fractions(frame)}
    values_by_place = Counter(place for place, _ in in_episodes)
    # The rollout has two episodes or more, so values that each episode repeats are half at most.
    if not in_episodes or max(values_by_place.values()) > len(steps) / 2:
        return bool(in_episodes)
    at_starts: set[tuple[int, float]] = set()  # steps of one size may only shift a continuous start
    with source.simulator() as simulator:
        for _ in range(_RESETS):
            simulator.reset()
            at_starts.update(fractions(simulator.observation))
    return max(Counter(place for place, _ in at_starts).values(), default=0) > 0.97 * _RESETS
