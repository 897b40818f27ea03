"""The ways from an environment to a model, one file each, with their own checks."""
