"""Reads an MDP from the arrays that users hold, such as pymdptoolbox's and QuantEcon's."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import sparse

from qepi_envs.errors import ModelError, brief, warn_of_model
from qepi_envs.mdp.discretizer import IdentityDiscretizer
from qepi_envs.mdp.table_store import TableStore

Matrices = list[sparse.csr_array]  # states x states, one per action

_FORMS = (
    "one states x states matrix per action, in a list, a dict or one array; or an array of "
    "states x actions x states"
)


def read_arrays(
    transitions: Any, rewards: Any, terminal: Any, allowed: Any, substochastic: bool
) -> TableStore:
    if _depth(transitions) == 2:
        matrices, rewards = _from_pairs(transitions, rewards, allowed)
    else:
        matrices = _by_action("transitions", transitions)
    n_states = matrices[0].shape[0]
    n_actions = len(matrices)
    means = _mean_rewards(rewards, matrices)
    terminal = _mask("terminal", terminal, (n_states,), default=False)
    means[~_mask("allowed", allowed, means.shape, default=True)] = -np.inf
    dropped = terminal & (np.isfinite(means) & (means != 0)).any(axis=1)
    if dropped.any():
        warn_of_model(
            f"State {dropped.argmax()} is terminal and has rewards, which are dropped: a terminal "
            "state is worth 0. Give them to the transitions that enter it, or set them to 0."
        )
    lacking = means == -np.inf
    means[terminal[:, None] & (~lacking | lacking.all(axis=1, keepdims=True))] = 0

    table = _interleave(matrices, used=~(lacking | terminal[:, None]))
    ends = np.flatnonzero(terminal[table.indices])
    rows = np.searchsorted(table.indptr, ends, side="right") - 1
    ending = sparse.csr_array((table.data[ends], (rows, table.indices[ends])), table.shape)
    table.data[ends] = 0
    discretizer = IdentityDiscretizer.of_size(n_states, n_actions)
    start = np.ones(n_states) if terminal.all() else 1.0 - terminal
    may_fall_short = np.repeat(terminal | substochastic, n_actions)
    return TableStore(table, ending, means, discretizer, start, may_fall_short)


def _depth(value: Any) -> int:
    """How many axes, going by the first item of each."""
    if sparse.issparse(value) or (isinstance(value, np.ndarray) and value.dtype != object):
        return value.ndim
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple | np.ndarray):
        return 1 + (_depth(value[0]) if len(value) else 0)
    return np.ndim(value)


def _as_matrix(name: str, value: Any) -> sparse.csr_array:
    try:
        return sparse.csr_array(value if sparse.issparse(value) else np.asarray(value, float))
    except (TypeError, ValueError) as error:
        raise ModelError(
            f"{name} must hold numbers, in rows of one length: {brief(error)}"
        ) from None


def _by_action(name: str, given: Any) -> Matrices:
    """Where there are as many actions as states, the first axis is taken for the actions."""
    if _depth(given) != 3:
        raise ModelError(f"{name} must be {_FORMS}. Got {brief(given)}.")
    if isinstance(given, Mapping):
        if set(given) != set(range(len(given))):
            raise ModelError(
                f"The keys of {name} must be actions 0, 1...; got {brief(list(given))}."
            )
        given = [given[action] for action in range(len(given))]
    matrices = [_as_matrix(name, each) for each in given]
    rows, columns = matrices[0].shape
    if rows != columns == len(matrices) and all(m.shape == (rows, columns) for m in matrices):
        pairs = sparse.vstack(matrices, format="csr")  # it is states x actions x states
        return [pairs[action::rows] for action in range(rows)]
    for action, matrix in enumerate(matrices):
        if matrix.shape != (columns, columns) or not columns:
            raise ModelError(f"{name} must be {_FORMS}. Matrix {action} has shape {matrix.shape}.")
    return matrices


def _from_pairs(transitions: Any, rewards: Any, allowed: Any) -> tuple[Matrices, Any]:
    """QuantEcon's sparse form: a row for each allowed pair, by state and then by action."""
    pairs = _as_matrix("transitions", transitions)
    if np.ndim(allowed) != 2 or pairs.shape != (np.count_nonzero(allowed), len(allowed)):
        raise ModelError(
            f"transitions is one matrix, of shape {pairs.shape}, which does not say whose rows "
            "they are. Give a list of one matrix per action. Or, for a row per pair, by state "
            "and then action, give allowed=, a states x actions mask with a True for each row."
        )
    allowed = _mask("allowed", allowed, np.shape(allowed), default=True)
    row_of = np.maximum(np.cumsum(allowed) - 1, 0).reshape(allowed.shape)
    if _depth(rewards) == 1 and len(rewards) == pairs.shape[0]:
        rewards = np.asarray(rewards, float)[row_of]
    return [pairs[rows] for rows in row_of.T], rewards


def _mean_rewards(rewards: Any, matrices: Matrices) -> np.ndarray:
    """From rewards by state, by state and action, or by transition."""
    n_states = matrices[0].shape[0]
    n_actions = len(matrices)
    if _depth(rewards) == 3:
        each = _by_action("rewards", rewards)
        if (len(each), each[0].shape) == (n_actions, matrices[0].shape):
            return np.column_stack([_mean_over(*pair) for pair in zip(matrices, each, strict=True)])
        shape: tuple[int, ...] = (len(each), *each[0].shape)
    else:
        try:
            means = np.array(rewards.toarray() if sparse.issparse(rewards) else rewards, float)
        except (TypeError, ValueError) as error:
            raise ModelError(f"rewards must be an array of numbers: {brief(error)}") from None
        if means.shape == (n_states,):
            return np.repeat(means[:, None], n_actions, axis=1)
        if means.shape == (n_states, n_actions):
            return means
        shape = means.shape
    hint = ""
    if shape == (n_actions, n_states):
        hint = " If it is actions x states, transpose it."
    elif len(shape) == 2:
        hint = f" For that, transitions must be {shape[1]} matrices of {shape[0]} x {shape[0]}."
    raise ModelError(
        f"transitions has {n_states} states and {n_actions} actions, so rewards must be by state, "
        f"states x actions, or shaped like transitions. Its shape is {shape}.{hint}"
    )


def _mean_over(chances: sparse.csr_array, rewards: sparse.csr_array) -> np.ndarray:
    """Only transitions that can happen count, whatever the rewards of the others."""
    entries = chances.tocoo()
    rows, columns, weights = (each[entries.data != 0] for each in (*entries.coords, entries.data))
    means = rewards[rows, columns] if len(rows) else 0
    return np.bincount(rows, weights * means, chances.shape[0])


def _mask(name: str, given: Any, shape: tuple[int, ...], default: bool) -> np.ndarray:
    mask = np.full(shape, default) if given is None else np.asarray(given)
    if name == "allowed" and mask.dtype.kind in "iuf" and np.isin(mask, (0, 1)).all():
        mask = mask > 0  # for terminal, such numbers could as well be states
    if mask.dtype != bool or mask.shape != shape:
        raise ModelError(
            f"{name} must be a boolean mask of shape {shape}, got {mask.dtype} of shape "
            f"{mask.shape}."
        )
    return mask


def _interleave(matrices: Matrices, used: np.ndarray) -> sparse.csr_array:
    """One matrix, by state and then action, made with little memory beyond its own."""
    lengths = np.column_stack([np.diff(matrix.indptr) for matrix in matrices]) * used
    size = int(lengths.sum(dtype=np.int64))
    index = np.int32 if max(size, lengths.size) < 2**31 else np.int64
    starts = np.zeros(lengths.size + 1, index)
    np.cumsum(lengths, out=starts[1:])
    chances = np.empty(size)
    targets = np.empty(size, index)
    for action, matrix in enumerate(matrices):
        if not used[:, action].all():
            matrix = matrix[np.flatnonzero(used[:, action])]
        firsts = starts[action : -1 : len(matrices)][used[:, action]]
        places = np.repeat(firsts - matrix.indptr[:-1], np.diff(matrix.indptr))
        places += np.arange(len(places), dtype=places.dtype)
        chances[places] = matrix.data[: len(places)]
        targets[places] = matrix.indices[: len(places)]
    return sparse.csr_array((chances, targets, starts), (lengths.size, len(lengths)))
