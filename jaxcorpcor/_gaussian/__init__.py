"""The normal distribution: its class, the two forms of its covariance, and divergences."""
