"""Dynamic programming on plain arrays: Bellman backups, sweeps, and SoftVI's blur.

T is the Bellman operator, and TV - V are the residuals of the values V. A model is `closed` if no
episode in it can end.
"""
