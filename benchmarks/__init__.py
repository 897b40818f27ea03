"""Benchmarks. Run one from a clone: `python -m benchmarks.NAME --help`."""

CAR = "MountainCar-v0"
