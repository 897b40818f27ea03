"""The parts of policy iteration with linear functions of features, for ApproxPI and ApproxQEPI."""
