"""`tune` on small tasks of the kinds that users write, where the defaults fall short."""
