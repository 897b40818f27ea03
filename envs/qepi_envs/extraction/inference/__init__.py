"""Infers which attributes hold the state behind an environment's observations."""
