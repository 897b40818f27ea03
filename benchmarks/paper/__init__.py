"""Every experiment of Nuzhin and Yudin, arXiv:2308.08348, and one of ours."""
