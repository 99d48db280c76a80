"""Many datasets through one estimator: in bounded memory, on every local device."""

from .api import batched

__all__ = ["batched"]
