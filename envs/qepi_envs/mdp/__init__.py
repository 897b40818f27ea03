"""What a model is: the MDP, its two stores, the grid, and the numbers of states and actions."""
