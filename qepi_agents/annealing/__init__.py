"""Policy evaluation on an annealer: QUBOs, the two methods, and the samplers."""
