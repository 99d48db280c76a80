"""What the first pass learns about each sample, from a fixed selection of the genes."""

import numpy as np

# The selection is a file's opening genes and every so many after them, since parsing is slow.
_OPENING, _STRIDE = 512, 64


def is_tallied(first: int, count: int) -> np.ndarray:
    """Which of so many consecutive genes of a file are in the selection."""
    index = np.arange(first, first + count)
    return (index < _OPENING) | (index % _STRIDE == 0)


class Tally:
    """One value per sample in each attribute.

    Attributes:
        totals: The sum over all genes, if the values are counts or the transform needs it.
        observed: How many of the selected genes have a value.
        lowest, highest: The extremes of those.
        at_lowest: How many have the lowest value.
        reciprocals: Σ 1/x over the positive ones. Single reads make up most of it, so in values
            that were divided by a library size it is about proportional to that size.
    """

    def __init__(self, samples: int) -> None:
        self.totals, self.observed, self.at_lowest, self.reciprocals = np.zeros((4, samples))
        self.lowest, self.highest = np.full(samples, np.inf), np.full(samples, -np.inf)
        self._whole_less_others = 0

    @property
    def are_counts(self) -> bool:
        """Whether most opening values are whole numbers, as RSEM's and salmon's are too."""
        return self._whole_less_others > 0 and self.lowest.min() >= 0

    @property
    def has_opening(self) -> bool:
        """Whether the opening genes have been entered, from which the rest can be guessed."""
        return bool(self.observed.max() >= _OPENING)

    def needs_totals(self, first: int) -> bool:
        """Whether the genes from this one on must be summed, since they may be counts."""
        return first < _OPENING or self.are_counts

    def add(self, values: np.ndarray, first: int, samples: np.ndarray | slice) -> None:
        """Enter the values of the selected genes from number ``first`` on, in some samples."""
        values = np.asarray(values, float)
        opening = values[: max(_OPENING - first, 0)]
        nonzero = opening[np.abs(opening) > 0]
        self._whole_less_others += 2 * int(np.sum(nonzero == np.round(nonzero))) - len(nonzero)
        before = self.lowest[samples].copy()
        lowest = np.fmin(before, np.fmin.reduce(values, axis=0, initial=np.inf))
        earlier = np.where(lowest < before, 0, self.at_lowest[samples])
        self.lowest[samples], self.at_lowest[samples] = lowest, earlier + (values == lowest).sum(0)
        highest = np.fmax.reduce(values, axis=0, initial=-np.inf)
        self.highest[samples] = np.fmax(self.highest[samples], highest)
        self.observed[samples] += np.sum(~np.isnan(values), axis=0)
        with np.errstate(over="ignore"):
            self.reciprocals[samples] += np.sum(1 / np.where(values > 0, values, np.inf), axis=0)
