"""What holding actions does to rounds, calls, time and return."""
