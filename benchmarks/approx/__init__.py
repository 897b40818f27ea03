"""ApproxPI and ApproxQEPI on tasks with too many axes for a grid, beside PPO and controls."""
