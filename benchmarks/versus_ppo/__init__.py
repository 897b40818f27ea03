"""Our agents against tuned PPO, on the same evaluation seeds."""
