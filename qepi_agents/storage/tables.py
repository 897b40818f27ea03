"""Which arrays an agent has, and what may be in them. The compiled kernels check no index."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from qepi_envs.mdp.interface import Interface

Layouts = dict[str, tuple[tuple[int, ...], Any]]  # each array's shape and type


def layouts_of(names: Iterable[str], interface: Interface, horizon: Any, stages: int) -> Layouts:
    pairs = math.prod(interface.shape), len(interface.actions)
    known: Layouts = {"q_values": (pairs, np.float64), "values": (pairs[:1], np.float64)}
    if horizon:
        known |= {"scores": ((stages, *pairs), np.float32), "durations": (pairs[:1], np.float64)}
    elif "policy" in names:
        known["policy"] = pairs[:1], np.int32
    if names and (sorted(names) != sorted(known) or stages > (horizon or 0)):
        raise ValueError(f"this agent's arrays cannot be {sorted(names)}")
    return known if names else {}


def check_numbers(name: str, array: np.ndarray, interface: Interface) -> None:
    low, high = -np.inf if array.ndim > 1 else -1e300, 1e300  # -inf marks a lacking action
    if name == "policy":
        low, high = 0, len(interface.actions) - 1
    if array.size and not low <= float(array.min()) <= float(array.max()) <= high:
        raise ValueError(f"{name} holds numbers that no agent could have")


def check_tables(tables: Any, interface: Interface, horizon: int | None) -> dict[str, np.ndarray]:
    """Copies of the arrays that a user passed in, if they fit."""
    try:
        if not isinstance(tables, Mapping):
            raise ValueError('there is no dict under "policy"')
        layouts = layouts_of(list(tables), interface, horizon, len(tables.get("scores", ())))
        copies = {
            name: np.array(tables[name], kind, order="C") for name, (_, kind) in layouts.items()
        }
        for name, array in copies.items():
            if array.shape != layouts[name][0]:
                raise ValueError(f"{name} has shape {array.shape}, not {layouts[name][0]}")
            check_numbers(name, array, interface)
    except ValueError as error:
        raise ValueError(
            f"These are not the parameters of an agent with the same states and actions: {error}."
        ) from error
    return copies
