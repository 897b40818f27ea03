"""Using a sampler: its name, its options, the embedding on its chip, and the call."""
