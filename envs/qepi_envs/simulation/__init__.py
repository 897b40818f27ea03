"""A user's environment as an object: its wrappers, its copies, its steps and its state."""
