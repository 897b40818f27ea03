"""Any policy in real episodes: `evaluate`, and `regret` against a planner."""
