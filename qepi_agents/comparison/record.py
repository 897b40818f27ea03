"""`RunRecord`: what came of one contestant on one seed, in JSON's types."""

import importlib.metadata
import platform
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, NamedTuple, Self

import numpy as np

_PACKAGES = ("qepi-agents", "gymnasium", "numpy", "stable-baselines3", "torch")

Key = tuple[str, int | None]  # a label and a seed


class Point(NamedTuple):
    """A checkpoint of a learning curve."""

    steps: int
    seconds: float
    mean: float


@dataclass(frozen=True)
class RunRecord:
    """One that failed has an `error`, and no returns. Early folders lack the fields after that.

    Attributes:
        seed: None for a rule or a trained model.
        settings: The contestant's description.
        curve: Its last point is the trained model.
        badly_scaled: What a network was shown without normalization.
        loader: As for `KeptModel`.
    """

    label: str
    seed: int | None
    settings: dict[str, Any]
    returns: list[float] = field(default_factory=list)
    terminated: float = 0.0
    curve: list[Point] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    traceback: str = ""
    error: str = ""
    lengths: list[int] = field(default_factory=list)
    access: str = ""
    evaluation_steps: int = 0
    normalized: bool = False
    badly_scaled: list[str] = field(default_factory=list)
    loader: str = ""
    versions: dict[str, str] = field(default_factory=dict)

    @property
    def key(self) -> Key:
        return self.label, self.seed

    @property
    def is_early(self) -> bool:
        """Whether a release before descriptions wrote it."""
        return "options" in self.settings

    @classmethod
    def parse(cls, entry: dict[str, Any], n_episodes: int) -> Self:
        """Raises a `TypeError`, a `ValueError` or a `KeyError` for anything but a run."""
        run = cls(**entry)
        blank = cls("", 0, {})
        for name, value in vars(run).items():
            if not (isinstance(value, type(vars(blank)[name])) or (name, value) == ("seed", None)):
                raise TypeError(f"{name} is {value!r}")
        if run.error:
            return run
        curve = np.array(run.curve, float)
        returns = np.array(run.returns, float)
        lengths = np.array(run.lengths or [1] * n_episodes, float)
        if curve.shape[1:] != (3,) or not np.isfinite(curve).all():
            raise ValueError(f"curve is {run.curve!r}")
        if not (returns.shape == lengths.shape == (n_episodes,) and np.isfinite(returns).all()):
            raise ValueError(f"a run does not have {n_episodes} returns")
        points = [Point(int(steps), seconds, mean) for steps, seconds, mean in curve.tolist()]
        texts = {name: list(map(str, vars(run)[name])) for name in ("warnings", "badly_scaled")}
        return replace(run, curve=points, returns=returns.tolist(), **texts)  # type: ignore[arg-type]


@cache
def versions(packages: tuple[str, ...] = _PACKAGES) -> dict[str, str]:
    """Of Python, and of those that are installed."""
    found = {"python": platform.python_version()}
    for package in packages:
        with suppress(importlib.metadata.PackageNotFoundError):
            found[package] = importlib.metadata.version(package)
    return found
