"""`compare`: several agents, trained over several seeds, on the same episodes."""
