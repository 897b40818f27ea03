"""`tune`: a search for the best agent, by real episodes and within a budget of steps."""
