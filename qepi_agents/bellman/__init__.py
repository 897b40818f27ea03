"""Compiled kernels on plain arrays: Bellman backups, the blur, and the lookup of actions."""
