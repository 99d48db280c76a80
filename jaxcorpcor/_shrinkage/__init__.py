"""James-Stein shrinkage of correlations and variances."""
