"""Finding the states and transitions of an environment that has finitely many observations."""
