"""Holds a model or a policy against the environment. Checks yield findings, worded in one file."""
