"""Using a sampler: its name, its options, the embedding on its chip, and the call.

dimod and Ocean are slow to import, and only sampling needs them. So functions import them on use.
"""
