"""What the sampler contributes to QEPI's refinement, against controls."""
