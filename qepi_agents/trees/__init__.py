"""`simplify`: a planner's policy as a small decision tree."""
