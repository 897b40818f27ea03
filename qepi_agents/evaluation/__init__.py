"""Holds another policy against a planner: how much it loses, and at which decisions."""
