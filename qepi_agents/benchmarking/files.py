"""A benchmark set as a folder, which can be read with dimod and the NumPy that comes with it."""

import json
import os
import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from qepi_agents.benchmarking.instance import Instance
from qepi_agents.storage.paths import expand_home, prepare_path, writing
from qepi_envs.progress import Bar

Source = dict[str, Any]  # the agent, its environment and its options

INDEX = "index.json"
_CONVENTIONS = {
    "file": "A BINARY model, for dimod.BinaryQuadraticModel.from_file.",
    "system": "The arrays matrix, rhs and best_sample, and for QEPI states, for numpy.load.",
    "decoding": "With n unknowns, x[i] = origin + sum over j of weights[j] * sample[i + n * j].",
    "energy": "The squared norm of matrix @ x - rhs. It includes the offset, and is minimized.",
    "best_energy": "That of best_sample. No sample has less if proven is true.",
    "sampled_energy": "The lowest among the reads that the run's own sampler gave.",
}


def prepare_folder(folder: str | os.PathLike[str]) -> Path:
    """Make it, and check that one may write there. Two sets in one folder would get mixed up."""
    path = expand_home(folder)
    if path.is_file():
        raise OSError(f"{path} is a file. Name a folder for the QUBOs.")
    prepare_path(path / INDEX, ".json")
    used = (path.glob(pattern) for pattern in (INDEX, "qubo-*.bqm", "qubo-*.npz"))
    if taken := next((file for found in used for file in found), None):
        raise OSError(f"{path} already holds {taken.name}. Choose another folder, or empty it.")
    return path


def write(
    folder: str | os.PathLike[str], instances: Sequence[Instance], posed: int, source: Source
) -> None:
    """The index comes last, so a folder that has one is complete."""
    path = prepare_folder(folder)
    entries = []
    for number, instance in enumerate(Bar(instances, desc="Writing", disable=None, delay=2)):
        stem = f"qubo-{number:0{len(str(len(instances)))}}"
        names = {"file": f"{stem}.bqm", "system": f"{stem}.npz"}
        with instance.bqm.to_file() as model, (path / names["file"]).open("wb") as file:
            shutil.copyfileobj(model, file)
        np.savez_compressed(path / names["system"], **_arrays(instance))
        entries.append(names | _describe(instance))
    index = {"source": source, "conventions": _CONVENTIONS, "posed": posed, "instances": entries}
    with writing(path / INDEX, ".json") as file:
        file.write(json.dumps(index, indent=1).encode())


def _arrays(instance: Instance) -> dict[str, Any]:
    best = np.array(list(instance.best_sample.values()), np.int8)
    arrays = {"matrix": instance.matrix, "rhs": instance.rhs, "best_sample": best}
    return arrays if instance.states is None else arrays | {"states": instance.states}


def _describe(instance: Instance) -> dict[str, Any]:
    linear, (_, _, quadratic), offset = instance.bqm.to_numpy_vectors()
    return {
        "round": instance.round,
        "unknowns": len(linear) // len(instance.weights),
        "variables": len(linear),
        "couplers": len(quadratic),
        "linear_range": _range(linear),
        "quadratic_range": _range(quadratic),
        "offset": float(offset),
        "weights": instance.weights.tolist(),
        "origin": instance.origin,
        "best_energy": instance.best_energy,
        "proven": instance.proven,
        "sampled_energy": instance.sampled_energy,
    }


def _range(biases: np.ndarray) -> list[float] | None:
    return [float(biases.min()), float(biases.max())] if len(biases) else None
