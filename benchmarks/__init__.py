"""Benchmarks. Run one from a clone: `python -m benchmarks.NAME --help`."""
