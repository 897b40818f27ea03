"""The builder for finitely many observations, which finds the states by stepping a simulator."""
