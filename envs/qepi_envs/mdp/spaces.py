"""Gymnasium's spaces as JSON, by which they are saved and compared."""

from typing import Any

import numpy as np
from gymnasium import spaces


def describe_space(space: Any) -> dict[str, Any]:
    if isinstance(space, spaces.Dict):
        return {"type": "Dict", "parts": [[key, describe_space(s)] for key, s in space.items()]}
    if isinstance(space, spaces.Tuple):
        return {"type": "Tuple", "parts": [describe_space(part) for part in space]}
    if isinstance(space, spaces.MultiBinary):
        return {"type": "MultiBinary", "n": np.asarray(space.n).tolist()}
    dtype = {"dtype": str(space.dtype)}
    if isinstance(space, spaces.Discrete):
        return {"type": "Discrete", **dtype, "n": int(space.n), "start": int(space.start)}
    if isinstance(space, spaces.MultiDiscrete):
        counts, start = space.nvec.tolist(), space.start.tolist()
        return {"type": "MultiDiscrete", **dtype, "n": counts, "start": start}
    if isinstance(space, spaces.Box):
        # As text, since JSON has no infinity.
        low, high = (end.astype(float).astype(str).tolist() for end in (space.low, space.high))
        return {"type": "Box", **dtype, "low": low, "high": high}
    return {"type": "Other"}  # text, or a space of the user's own, of which a file holds no code


def parse_space(entry: dict[str, Any]) -> spaces.Space:
    match entry["type"]:
        case "Dict":
            return spaces.Dict([(key, parse_space(part)) for key, part in entry["parts"]])
        case "Tuple":
            return spaces.Tuple(map(parse_space, entry["parts"]))
        case "MultiBinary":
            return spaces.MultiBinary(entry["n"])
        case "Other":
            return spaces.Space()
    dtype = np.dtype(entry["dtype"]).type
    match entry["type"]:
        case "Discrete":
            extra = {} if dtype is np.int64 else {"dtype": dtype}  # older Gymnasium has no option
            return spaces.Discrete(entry["n"], start=entry["start"], **extra)
        case "MultiDiscrete":
            return spaces.MultiDiscrete(entry["n"], dtype, start=entry["start"])
        case "Box":
            low, high = (np.array(entry[end], float) for end in ("low", "high"))
            if np.issubdtype(dtype, np.integer):  # the largest int64 does not survive as a float
                ends = np.iinfo(dtype).min, np.iinfo(dtype).max
                low, high = (np.clip(end.astype(object), *ends) for end in (low, high))
            return spaces.Box(np.array(low, dtype), np.array(high, dtype), dtype=dtype)
    raise ValueError(f"no space is called {entry['type']!r}")


def same_space(first: spaces.Space, second: spaces.Space) -> bool:
    return first == second or describe_space(first) == describe_space(second)
