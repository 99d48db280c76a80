"""Pooling across datasets: learning what they share, and estimating each with it."""
