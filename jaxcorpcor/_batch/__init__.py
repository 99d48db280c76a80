"""Many datasets through one estimator: in bounded memory, on every local device."""
