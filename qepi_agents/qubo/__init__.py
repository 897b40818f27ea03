"""The mathematics of evaluating a policy on an annealer: QUBOs, blocks and the two methods."""
