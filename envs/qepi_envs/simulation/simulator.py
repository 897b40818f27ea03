"""`Simulator`: the one view of an environment that builders and checks have."""

import copy
import inspect
import math
import random
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple, Self

import gymnasium as gym
import numpy as np

from qepi_envs.errors import BrokenEnvError, ModelError, brief
from qepi_envs.mdp.observations import quick_key
from qepi_envs.simulation.copying import private_copy, private_env
from qepi_envs.simulation.generators import Generators, borrowed_generators, common_noise
from qepi_envs.simulation.runner import Runner, Step, checked
from qepi_envs.simulation.snapshots import Snapshot, Snapshots, unsaved_state
from qepi_envs.simulation.step_counter import count_steps
from qepi_envs.simulation.wrappers import is_stock, time_limit

STEPS_WITHOUT_LIMIT = 1000  # at which our own episodes are cut, where there is no time limit
RANDOM_EPISODE_STEPS = 300  # at which random ones are, so that they see several resets


class TimeLimits(NamedTuple):
    """When time runs out. That is not the state's doing, so models plan as if episodes went on."""

    wrapper: float = math.inf  # the limit of a TimeLimit wrapper
    own: float = math.inf  # the step at which the environment itself always stops
    own_terminates: bool = False  # whether it reports that as `terminated`

    @property
    def steps(self) -> float:
        return min(self.wrapper, self.own)

    def is_terminal(self, steps: int, terminated: bool, truncated: bool) -> bool:
        """Whether it was the state that ended an episode of this many steps."""
        if steps == self.own and self.own_terminates:
            return False
        if steps == self.own or steps >= self.wrapper:
            return terminated
        return terminated or truncated


class State(NamedTuple):
    """A moment of an episode, which a simulator can return to."""

    restore: Snapshot
    observation: Any
    info: Any
    t: int


class Simulator(Runner):
    """A private copy of an environment, with its generators, action masks and time limit.

    Nothing that it does reaches the user's own instance. Get one from `Simulator.open`.
    """

    def __init__(self, own: gym.Env, actions: np.ndarray, limits: TimeLimits) -> None:
        super().__init__(own, len(actions))
        self.actions = actions
        self.limits = limits  # applied here, since the copy may have no TimeLimit wrapper
        self.generators = Generators(own)
        self._every_action = range(len(actions))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"observation": None, "info": {}}  # they may not be picklable

    @classmethod
    @contextmanager
    def open(
        cls,
        env: gym.Env,
        actions: np.ndarray,
        seed: int = 0,
        limits: TimeLimits | None = None,
        may_remake: bool = True,
        timeless: bool = True,
    ) -> Iterator[Self]:
        """A simulator, just reset, all of whose noise follows from `seed`.

        Args:
            env: The user's environment.
            actions: The environment's action for each action number.
            seed: Seeds the copy's generators, and for this block the ones that it shares.
            limits: The time limits, if more is known than the TimeLimit wrapper tells.
            may_remake: Whether an environment that cannot be copied may be made from its spec.
            timeless: Whether the copy drops its TimeLimit, as it must to be put into any state.
        """
        with borrowed_generators(env, seed):
            own = (private_env if may_remake else private_copy)(env, timeless)
            _check_reset(own, seed)
            simulator = cls(own, actions, limits or TimeLimits(time_limit(env) or math.inf))
            if not is_stock(own):
                with blaming("reset"):
                    simulator.generators.make_resets_repeatable(seed)
            simulator.generators.seed_private(seed)
            yield simulator

    @property
    def has_time_limit(self) -> bool:
        return self.limits.wrapper < math.inf

    def fork(self, seed: int) -> Self:
        """Another simulator, just reset, with a copy and noise of its own."""
        other = type(self)(private_copy(self.env), self.actions, self.limits)
        other.generators.reset_rule = copy.deepcopy(self.generators.reset_rule)
        other.reset(seed)
        other.generators.seed_private(seed)
        return other

    def legal_actions(self) -> Sequence[int]:
        """The numbers of the actions that the environment allows now."""
        return self.masks.legal(self.env, self.observation, self.info) or self._every_action

    def allows(self, action: Any) -> bool:
        legal = self.legal_actions()
        if len(legal) == len(self.actions):
            return True
        return np.asarray(action).tolist() in self.actions[legal].tolist()

    def legal_or_first(self, action: Any) -> Any:
        """For a state that was set by hand, whose mask only an `action_masks()` method can tell."""
        if self.masks.has_method and not self.allows(action):
            return self.actions[self.legal_actions()[0]]
        return action

    def get_state(self) -> State:
        """It needs `use_snapshots` first."""
        return State(self.snapshots.take(self.env), self.observation, self.info, self.t)

    def set_state(self, state: State) -> None:
        """The generators are left as they are, so the next step draws new noise."""
        restore, self.observation, self.info, self.t = state
        self.env = restore()

    @contextmanager
    def branching(self) -> Iterator[State]:
        """Try steps, each after a `set_state`. Then the episode goes on as if none were taken."""
        env = self.env
        here = self.get_state()
        try:
            yield here
            self.set_state(here)
        finally:
            self.env = env  # and not the copy that a pickled snapshot gives

    def use_snapshots(self, snapshots: Snapshots, steps: int = 100) -> bool:
        """Adopt this way to save states, and return whether it repeats real steps exactly."""
        self.snapshots = snapshots
        unsaved = unsaved_state(self.env)
        random_policy = RandomPolicy()
        taken: list[tuple[State, int, list[Any]]] = []
        may_take_illegal = False

        def saving_policy(_: Simulator) -> Any:
            nonlocal may_take_illegal
            action = random_policy(self)
            # A mask in `info` or in the observation cannot be asked for again after a restore.
            if not self.masks.has_method and len(self.legal_actions()) < len(self.actions):
                may_take_illegal = may_take_illegal or unsaved_state(self.env) != unsaved
            snapshots.constants.review_if_due(len(taken))
            state = self.get_state()
            generators = self.reachable_generators()
            common_noise(generators)(len(taken))
            taken.append((state, random_policy.number, generators))
            return action

        real = list(enumerate(self.steps(saving_policy, steps, RANDOM_EPISODE_STEPS)))
        snapshots.constants.review()
        if may_take_illegal:
            return False
        # Out of order, or state that all snapshots share would seem to be restored too.
        random.Random(0).shuffle(real)
        with self.branching():
            try:
                return all(self._repeats(step, noise, *taken[noise]) for noise, step in real)
            except ModelError:  # the real steps did not fail
                return False

    def _repeats(
        self, real: Step, noise: int, state: State, number: int, generators: list[Any]
    ) -> bool:
        self.set_state(state)
        if self.masks.has_method and number not in self.legal_actions():
            return False
        common_noise(generators)(noise)
        return outcome(self.step(real.action)) == outcome(real)

    def reachable_generators(self) -> list[Any]:
        """All that a step from any snapshot so far is known to be able to draw from."""
        return [*self.snapshots.generators.values(), *self.generators.unusual]

    def _reset(self, seed: int | None) -> tuple[Any, Any]:
        try:
            return self.generators.reset(self.env, seed)
        except Exception as error:
            raise blame("reset", error) from error

    def step_env(self, action: Any) -> tuple[Any, float, bool, bool, Any]:
        count_steps(1)
        try:
            result = self.env.step(action.copy() if type(action) is np.ndarray else action)
        except Exception as error:
            raise blame_step(action, self.observation, error) from error
        return checked(result)

    def _flags(self, terminated: bool, truncated: bool) -> tuple[bool, bool, bool]:
        truncated = truncated or self.t >= self.limits.wrapper
        is_over = terminated or truncated
        terminal = is_over and self.limits.is_terminal(self.t, terminated, truncated)
        return terminated, truncated, terminal


class RandomPolicy:
    """Random legal actions. It often repeats the last, which gets much further than dithering."""

    def __init__(self, seed: int = 0) -> None:
        self._random = random.Random(seed).random
        self.number = 0  # of the last action

    def __call__(self, simulator: Simulator) -> Any:
        legal = simulator.legal_actions()
        if self._random() < 0.6 or self.number not in legal:
            self.number = legal[int(self._random() * len(legal))]
        return simulator.actions[self.number]


def random_steps(simulator: Simulator, count: int) -> Iterator[Step]:
    return simulator.steps(RandomPolicy(), count, RANDOM_EPISODE_STEPS)


def outcome(step: Step) -> tuple[Any, float, bool]:
    """What came of a step, in a form that can be compared."""
    return quick_key(step.next_observation), step.reward, step.terminated


def blame(what: str, error: Exception) -> ModelError:
    return ModelError(
        f"On a private copy of the environment, {what} raised {type(error).__name__}: "
        f"{brief(error)}. Fix that in the environment; the traceback above shows where."
    )


def blame_step(action: Any, state: Any, error: Exception) -> ModelError:
    where = "" if state is None else f" from state {brief(state)}"
    return blame(f"action {action}{where}", error)


@contextmanager
def blaming(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        raise blame(what, error) from error


def _check_reset(env: gym.Env, seed: int) -> None:
    takes = inspect.signature(env.unwrapped.reset).parameters
    takes_seed = "seed" in takes or any(each.kind is each.VAR_KEYWORD for each in takes.values())
    with blaming("reset"):
        result = env.reset(seed=seed) if takes_seed else None
    if not (isinstance(result, tuple) and len(result) == 2 and isinstance(result[1], dict)):
        raise BrokenEnvError(
            "reset must be Gymnasium's: reset(self, *, seed=None, options=None), returning "
            "(observation, info)."
        )
