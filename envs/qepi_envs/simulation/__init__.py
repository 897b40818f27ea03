"""Running an environment: the `Simulator`, and the copies, snapshots and masks that it uses."""
