"""The algorithms, and `Planner`, the base class of those that solve an MDP."""
