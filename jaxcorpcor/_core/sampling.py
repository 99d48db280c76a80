"""A fixed sample of items, which a stream can take too."""

import math
from typing import Any

import numpy as np

# Its multiples, taken mod 1, are spread evenly but have no period that a file's order could share.
_GOLDEN = (math.sqrt(5) - 1) / 2


def sample_priority(index: Any) -> Any:
    """The sample is the items for which this is least."""
    return index * _GOLDEN % 1


def sample_of(total: int, size: int) -> np.ndarray:
    """Its indices, in order."""
    return np.sort(np.argsort(sample_priority(np.arange(total)))[:size])
