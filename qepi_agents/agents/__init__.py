"""The `learn` and `predict` shell, and the four algorithms on top of it."""
