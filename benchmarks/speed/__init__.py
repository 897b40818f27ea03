"""Speed against peers and baselines, each ratio measured within one job."""
