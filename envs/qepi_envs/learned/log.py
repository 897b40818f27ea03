"""A log of real steps, checked, and in the one form that the models are fitted to."""

import difflib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from gymnasium import spaces

from qepi_envs.errors import brief
from qepi_envs.mdp.observations import flat_bounds, is_float_box, leaf_spaces, leaves
from qepi_envs.simulation.masks import Choices

KEYS = ("observations", "actions", "rewards", "next_observations", "terminations")
_OPTIONAL = ("truncations", "action_masks")
_D4RL_NAMES = {"terminations": "terminals", "truncations": "timeouts"}
_ROUNDING = 1e-6  # relative, between one number in float32 and in float64


@dataclass(frozen=True)
class Log:
    """A row for each step. Observations and actions are flattened to float64."""

    observations: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray
    next_observations: np.ndarray
    terminations: np.ndarray
    truncations: np.ndarray
    starts: np.ndarray  # whether the step is the first of an episode
    action_masks: np.ndarray  # a column for each choice of each part of the action

    def __len__(self) -> int:
        return len(self.rewards)

    def __getitem__(self, rows: np.ndarray | slice) -> Self:
        return type(self)(**{name: array[rows] for name, array in self.arrays().items()})

    @classmethod
    def empty(cls, observation_space: spaces.Space, action_space: spaces.Space) -> Self:
        seen = np.zeros((0, _count_numbers(observation_space)))
        taken = np.zeros((0, _count_numbers(action_space)))
        flags = np.zeros(0, bool)
        masks = Choices(action_space).all_legal(0)
        return cls(seen, taken, np.zeros(0), seen, flags, flags, flags, masks)

    @classmethod
    def join(cls, logs: Sequence["Log"]) -> Self:
        return cls(*map(np.concatenate, zip(*(log.arrays().values() for log in logs), strict=True)))

    def arrays(self) -> dict[str, np.ndarray]:
        return dict(vars(self))

    def as_mapping(self, observation_space: spaces.Space, action_space: spaces.Space) -> dict:
        """Copies of the arrays in the shapes and types of the spaces, as `read_mapping` takes."""
        masks = {} if self.action_masks.all() else {"action_masks": self.action_masks.copy()}
        return {
            "observations": as_batch(observation_space, self.observations),
            "actions": as_batch(action_space, self.actions),
            "rewards": self.rewards.copy(),
            "next_observations": as_batch(observation_space, self.next_observations),
            "terminations": self.terminations.copy(),
            "truncations": self.truncations.copy(),
            **masks,
        }

    @property
    def episode_lengths(self) -> np.ndarray:
        """For each row, the steps of its episode up to and including it."""
        rows = np.arange(len(self))
        return rows + 1 - np.maximum.accumulate(np.where(self.starts | self.breaks, rows, 0))

    @property
    def breaks(self) -> np.ndarray:
        """The rows that do not go on from the row before."""
        return _breaks(
            self.observations, self.next_observations, self.terminations | self.truncations
        )

    @property
    def time_limit(self) -> int | None:
        """The length of the longest episode, if any was truncated."""
        return int(self.episode_lengths.max()) if self.truncations.any() else None

    @property
    def is_still(self) -> bool:
        """Whether it has only one observation."""
        first = self.observations[0]
        return bool((self.observations == first).all() and (self.next_observations == first).all())

    @property
    def has_signal(self) -> bool:
        """Whether any policy could seem better than another."""
        return bool(np.ptp(self.rewards) > 0 or (self.rewards[0] and self.terminations.any()))

    @property
    def typical_reward(self) -> float:
        """The size of a reward, which is the unit of every bonus and penalty."""
        return float(np.abs(self.rewards).mean()) or 1.0

    @property
    def worst_reward(self) -> float:
        """So low that standing still for it is worse than anything in the log, an end included."""
        return min(0.0, float(self.rewards.min())) - self.typical_reward


def read_mapping(given: Mapping, observation_space: spaces.Space, action_space: Any) -> Log:
    """Check the arrays. An error names the key, and the row if one is at fault."""
    names = {key: _name_of(key, given) for key in (*KEYS, *_OPTIONAL)}
    if missing := [key for key in KEYS if names[key] not in given]:
        raise ValueError(
            f"transitions has no {' and no '.join(map(repr, missing))}. It needs the keys "
            f"{', '.join(KEYS)}, and has {', '.join(map(brief, list(given)[:20]))}."
        )
    unused = [str(key) for key in given if key not in names.values()]
    for key in _OPTIONAL:
        if names[key] not in given and (alike := difflib.get_close_matches(key, unused, 1)):
            raise ValueError(
                f"transitions has the key {alike[0]!r}, which would be ignored. Rename it to "
                f"{key!r}, or leave it out."
            )
    n_choices = Choices(action_space).width
    number = spaces.Box(-np.inf, np.inf, ())
    space_of = dict.fromkeys(("observations", "next_observations"), observation_space)
    space_of |= {"actions": action_space, "action_masks": spaces.Box(0, 1, (n_choices,))}
    rows = {
        key: _read_rows(name, given[name], space_of.get(key, number))
        for key, name in names.items()
        if name in given
    }
    count = len(rows["rewards"])
    for key, array in rows.items():
        if len(array) != count:
            raise ValueError(
                f"transitions[{names[key]!r}] has {len(array):,} rows, but 'rewards' has "
                f"{count:,}. Every array needs one row for each step."
            )
    if not count:
        raise ValueError("transitions has no rows. Give it at least one step.")
    for key, array in rows.items():
        check_column(names[key], array, observation_space, action_space)
    rows.setdefault("truncations", np.zeros((count, 1)))
    rows.setdefault("action_masks", np.ones((count, n_choices)))
    terminations, truncations, masks = (
        _as_flags(names[key], rows[key]) for key in ("terminations", "truncations", "action_masks")
    )
    if are_legal(action_space, rows["actions"], masks).mean() < 0.1:
        raise ValueError(
            "transitions['action_masks'] forbids nearly every action that was taken. A mask is "
            "True for the actions that are allowed at that row's observation."
        )
    ended = (terminations | truncations)[:, 0]
    return Log(
        observations=rows["observations"],
        actions=rows["actions"],
        rewards=rows["rewards"][:, 0],
        next_observations=rows["next_observations"],
        terminations=terminations[:, 0],
        truncations=(truncations & ~terminations)[:, 0],
        starts=_breaks(rows["observations"], rows["next_observations"], ended),
        action_masks=masks,
    )


def check_column(
    name: str, array: np.ndarray, observation_space: spaces.Space, action_space: spaces.Space
) -> None:
    """Refuse numbers that no step could have. Many environments' floats leave their Box."""
    rows = array if array.ndim == 2 else array[:, None]
    _refuse_rows(name, rows, ~np.isfinite(rows), "Drop that step, or mend it.")
    if name not in ("observations", "next_observations", "actions"):
        return
    space = action_space if name == "actions" else observation_space
    low, high = flat_bounds(space) or (-np.inf, np.inf)
    integer = holds_integers(space)
    slack = _ROUNDING * np.abs(rows)
    outside = ((rows < low - slack) | (rows > high + slack)) & (integer | (name == "actions"))
    outside |= integer & (rows != np.rint(rows))
    _refuse_rows(name, rows, outside, f"That is outside {brief(space)}. Check the space.")


def mask_columns(space: spaces.Space, actions: np.ndarray) -> np.ndarray:
    """For flattened actions, the place of each part's choice in an action mask."""
    choices = Choices(space)
    if not choices.width:
        return np.zeros((*actions.shape[:-1], 0), int)
    return (actions - np.ravel(getattr(space, "start", 0)) + choices.starts).astype(int)


def are_legal(space: spaces.Space, actions: np.ndarray, masks: np.ndarray) -> np.ndarray:
    """For each row, whether its mask allows its action."""
    if masks.all():
        return np.ones(len(masks), bool)
    columns = mask_columns(space, actions.reshape(len(actions), -1))
    return np.logical_and.reduce(np.take_along_axis(masks, columns, axis=1), axis=1)


def as_batch(space: spaces.Space, rows: np.ndarray) -> Any:
    """Rows of flattened elements, as a vector environment would batch them."""
    if not isinstance(space, spaces.Dict | spaces.Tuple):
        return rows.reshape(len(rows), *space.shape or ()).astype(space.dtype)
    if isinstance(space, spaces.Dict):
        keys = sorted(space.spaces, key=str)
        parts = as_batch(spaces.Tuple(space[key] for key in keys), rows)
        return dict(zip(keys, parts, strict=True))
    ends = np.cumsum([_count_numbers(part) for part in space.spaces])
    return tuple(map(as_batch, space.spaces, np.split(rows, ends[:-1], axis=1)))


def holds_integers(space: spaces.Space) -> np.ndarray:
    """For each number of a flattened element, whether its type is an integer one."""
    parts = leaf_spaces(space)
    return np.repeat([not is_float_box(part) for part in parts], list(map(_count_numbers, parts)))


def _count_numbers(space: spaces.Space) -> int:
    return sum(math.prod(part.shape or ()) for part in leaf_spaces(space))


def _name_of(key: str, given: Mapping) -> str:
    other = _D4RL_NAMES.get(key, key)
    return other if key not in given and other in given else key


def _read_rows(name: str, given: Any, space: spaces.Space) -> np.ndarray:
    """A Dict or a Tuple may come as a batch of each part, a list of observations, or flattened."""
    try:
        if isinstance(given, np.ndarray) and given.dtype != object:
            parts: list[Any] = [given]
        elif space.shape is None and not isinstance(given, Mapping | tuple):
            by_row = ([value for _, value in leaves(space, each)] for each in given)
            parts = list(zip(*by_row, strict=True))
        else:
            parts = [value for _, value in leaves(space, given)]
        arrays = [np.asarray(part, float) for part in parts]
        rows = [array.reshape(len(array), math.prod(array.shape[1:])) for array in arrays]
        numbers = np.concatenate(rows, axis=1)
    except (LookupError, TypeError, ValueError) as error:
        raise ValueError(
            f"transitions[{name!r}] must hold numbers, in one row for each step and all of one "
            f"shape: {brief(error)}"
        ) from None
    if len(numbers) and numbers.shape[1] != _count_numbers(space):
        raise ValueError(
            f"transitions[{name!r}] has {numbers.shape[1]} numbers in a row, where "
            f"{_count_numbers(space)} are expected. Check it against the spaces."
        )
    return numbers


def _as_flags(name: str, rows: np.ndarray) -> np.ndarray:
    _refuse_rows(name, rows, (rows != 0) & (rows != 1), "Flags must be booleans, or 0 and 1.")
    return rows == 1


def _refuse_rows(name: str, rows: np.ndarray, faulty: np.ndarray, advice: str) -> None:
    if faulty.any():
        row = int(faulty.any(axis=1).argmax())
        shown = brief(rows[row].squeeze().tolist())
        raise ValueError(f"Row {row} of transitions[{name!r}] is {shown}. {advice}")


def _breaks(before: np.ndarray, after: np.ndarray, ended: np.ndarray) -> np.ndarray:
    goes_on = np.isclose(before[1:], after[:-1], rtol=_ROUNDING, atol=0).all(axis=1) & ~ended[:-1]
    return np.append(True, ~goes_on)[: len(before)]
