"""A plan: the values of a model under one criterion, and the policy that follows from them."""
