"""Dynamic programming. `solvers` has it as functions of a model, and the rest are their parts.

T is the Bellman operator, and TV - V are the residuals of the values V. A model is `closed` if no
episode in it can end.
"""
