"""`analyze`: exact figures for any policy, on a planner's model."""
