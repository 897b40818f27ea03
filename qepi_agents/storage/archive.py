"""The zip file. Reads check every size before they allocate."""

import io
import json
import math
import os
import zipfile
import zlib
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from qepi_agents.errors import LoadError
from qepi_agents.storage.manifest import ALGORITHMS, PLANNER_FOLDER, Saved, describe, parse
from qepi_agents.storage.paths import Target, expand_home, writing
from qepi_envs.errors import require_memory

_MANIFEST = "agent.json"
_LARGEST_MANIFEST = 2**28  # bytes; a million steps of history


def write(target: Target, saved: Saved) -> None:
    if saved.algorithm not in ALGORITHMS:
        raise TypeError(f"{saved.algorithm} cannot be saved, since storage.ALGORITHMS lacks it.")
    with writing(target, ".zip") as file:
        _write_zip(file, saved)


def read(source: Target, with_arrays: bool = True) -> Saved:
    if not isinstance(source, str | os.PathLike):
        return _read_zip(source, "the buffer", with_arrays)
    given = expand_home(source)
    for path in (given, Path(f"{given}.zip")):
        if path.is_file():
            with path.open("rb") as file:
                return _read_zip(file, str(path), with_arrays)
    raise FileNotFoundError(f"There is no saved agent at {given} or {given}.zip.")


def _write_zip(file: IO[bytes], saved: Saved) -> None:
    text = json.dumps(describe(saved), allow_nan=False)
    within = saved.planner.arrays if saved.planner else {}
    arrays = saved.arrays | {f"{PLANNER_FOLDER}{name}": array for name, array in within.items()}
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(_MANIFEST, text, zipfile.ZIP_DEFLATED)
        for name, array in arrays.items():  # stored as they are: floats barely compress
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                npy.write_array(member, array, version=(1, 0), allow_pickle=False)


def _read_zip(file: IO[bytes], label: str, with_arrays: bool) -> Saved:
    file.seek(0, io.SEEK_SET)
    start = file.read(2)
    try:
        if not b"PK".startswith(start):
            raise LoadError("it is not a saved agent, which is a zip file.")
        try:
            with zipfile.ZipFile(file) as archive:
                return _read_members(archive, with_arrays)
        except (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError) as error:
            raise LoadError(
                f"it is truncated or damaged ({error}). Copy or save it again."
            ) from error
    except LoadError as error:
        raise LoadError(f"Cannot load {label}: {error}") from error.__cause__


def _read_members(archive: zipfile.ZipFile, with_arrays: bool) -> Saved:
    members = archive.namelist()
    if _MANIFEST not in members:
        maker = " It looks like a Stable-Baselines3 model." if "policy.pth" in members else ""
        raise LoadError(f"it is not a saved agent of qepi-agents: it has no {_MANIFEST}.{maker}")
    if archive.getinfo(_MANIFEST).file_size > _LARGEST_MANIFEST:
        raise LoadError(f"it is inconsistent: {_MANIFEST} is larger than any agent's.")
    try:
        manifest = json.loads(archive.read(_MANIFEST))
    except ValueError as error:
        raise LoadError(f"it is damaged: {_MANIFEST} is not JSON ({error}).") from error
    saved, layouts = parse(manifest)
    if not with_arrays:
        return saved
    size = sum(_check_header(archive, f"{name}.npy", *layout) for name, layout in layouts.items())
    require_memory(size, "The saved agent", "Load it on a larger machine.")
    for name, (_, dtype) in layouts.items():
        with archive.open(f"{name}.npy") as member:
            array = npy.read_array(member, allow_pickle=False).astype(dtype, copy=False)
        owner = saved.planner if saved.planner and name.startswith(PLANNER_FOLDER) else saved
        own_name = name.removeprefix(PLANNER_FOLDER)
        try:
            owner.details.check(own_name, array)
        except ValueError as error:
            raise LoadError(f"it is inconsistent: {error}.") from error
        owner.arrays[own_name] = array
    return saved


def _check_header(archive: zipfile.ZipFile, name: str, shape: tuple[int, ...], dtype: Any) -> int:
    """Return the array's size in bytes, if it is what the manifest implies."""
    try:
        with archive.open(name) as member:
            if npy.read_magic(member) != (1, 0):
                raise ValueError("we write no other version of the format")
            found_shape, _, found_dtype = npy.read_array_header_1_0(member)
            stored = archive.getinfo(name).file_size - member.tell()
    except (KeyError, SyntaxError, TokenError, TypeError, ValueError) as error:
        raise LoadError(f"it is inconsistent: {name} is missing, or is no array.") from error
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if (found_shape, found_dtype.type, stored) != (shape, dtype, size):
        raise LoadError(
            f"it is inconsistent: {name} should be {np.dtype(dtype)} of shape {shape}, but is "
            f"{found_dtype} of shape {found_shape}, in {stored:,} bytes."
        )
    return size
