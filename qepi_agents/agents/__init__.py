"""VI, SoftVI, PI and QEPI: the algorithms, and nothing else."""
