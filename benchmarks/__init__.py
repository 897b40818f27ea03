"""Benchmarks. Run one from a clone: `python -m benchmarks.NAME --help`."""

from typing import Any

CAR = "MountainCar-v0"
POLE = "CartPole-v1"

# QEPI's options with held actions, as the docs recommend them.
HELD: dict[str, dict[str, Any]] = {CAR: {"grid": 32, "repeat": 8}, POLE: {"repeat": 6}}
