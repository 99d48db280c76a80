"""CorShrink: empirical Bayes shrinkage of correlations on Fisher's z scale."""
