"""Covariances shrunk towards other targets than zero correlation."""
