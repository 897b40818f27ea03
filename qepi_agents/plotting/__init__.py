"""Pictures of a policy and its values, and films of its episodes."""
