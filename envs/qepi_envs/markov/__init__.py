"""The Markov chain that a policy makes of a model: its values, its episodes and its long run."""
