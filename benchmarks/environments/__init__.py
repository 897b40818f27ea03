"""Published environments, solved with no option."""
