"""Talking to samplers: names, options, chips, budgets and faults."""
