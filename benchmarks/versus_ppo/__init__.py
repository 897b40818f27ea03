"""VI, SoftVI and QEPI against tuned PPO, on the same evaluation seeds."""
