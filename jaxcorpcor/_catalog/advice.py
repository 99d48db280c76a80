"""Where CorShrink's default errors fail."""

import numpy as np

# With 3 to this many shared rows, the default's errors are too small even for normal data.
TINY_OVERLAP = 9


def count_tiny_overlaps(shared: np.ndarray) -> int:
    """The pairs with a correlation that rests on very few rows."""
    return int(np.triu((shared > 2) & (shared <= TINY_OVERLAP), 1).sum())
