"""Stable-Baselines3's conventions, for any agent: callbacks, logger, environment and files."""
