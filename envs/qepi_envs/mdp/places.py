"""Where each number of an observation lies in it, and what to call it."""

from typing import Any

import numpy as np
from gymnasium import spaces

Place = tuple[Any, ...]  # the keys and indices that lead to one number of an observation


def places_of(space: spaces.Space) -> list[Place]:
    """One for each number that `flatten` gives."""
    if isinstance(space, spaces.Dict | spaces.Tuple):
        keys = (
            sorted(space.spaces, key=str) if isinstance(space, spaces.Dict) else range(len(space))
        )
        return [(key, *place) for key in keys for place in places_of(space[key])]  # type: ignore[index]
    return [] if space.shape is None else list(np.ndindex(space.shape))


def number_names(space: spaces.Space) -> list[str]:
    """One for each number that `flatten` gives."""
    places = places_of(space)
    return [_name_place(space, place, places) for place in places]


def _name_place(space: spaces.Space, place: Place, places: list[Place]) -> str:
    name, *indices = place if isinstance(space, spaces.Dict) else ("observation", *place)
    if indices and sum(other[:-1] == place[:-1] for other in places) == 1:
        indices.pop()  # of an array with one number
    return str(name) + "".join(f"[{index}]" for index in indices)
