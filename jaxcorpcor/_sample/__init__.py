"""Sample statistics: weighted moments, R's cor and cov, conversions and the bootstrap."""
