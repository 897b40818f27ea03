"""Checks of a model and of a policy. They return findings, which `findings.py` puts into words."""
