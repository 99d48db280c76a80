"""Telling the user where CorShrink's default errors fail."""

import sys

import numpy as np

# With 3 to this many shared rows, the default's errors are too small even for normal data.
TINY_OVERLAP = 9


def count_tiny_overlaps(shared: np.ndarray) -> int:
    """The pairs with a correlation that rests on very few rows."""
    return int(np.triu((shared > 2) & (shared <= TINY_OVERLAP), 1).sum())


def advise(counts: dict[str, int], remedy: str) -> None:
    """Print each description whose count is not 0, and what to use instead."""
    if found := [f"{count} {what}" for what, count in counts.items() if count]:
        advice = f"There the default finds false correlations: use {remedy}."
        print(f"{', and '.join(found)}. {advice}", file=sys.stderr)
