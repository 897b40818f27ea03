"""`pretrain`: a network of Stable-Baselines3 learns to imitate one of our agents."""
