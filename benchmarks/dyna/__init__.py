"""Dyna against PPO, SAC and DQN, given only `reset` and `step`, and planning from logs."""
