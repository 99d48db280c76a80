"""The most columns for work that grows as p² or faster. A compiled call cannot be interrupted."""

from typing import NamedTuple

import numpy as np

from .device.memory import ALWAYS_FITS, check_fits, host_memory

_PAIR_BYTES = 64  # of the tables of indices, with the copies that compiling makes


class Limit(NamedTuple):
    """So many columns, and why."""

    columns: int
    reason: str

    def message(self, what: str, p: int) -> str:
        """The refusal."""
        return (
            f"{what} takes at most {self.columns:,} columns, since {self.reason}, and there are "
            f"{p:,}. Columns are variables: transpose the data if they are samples. Otherwise keep "
            "fewer, or use shrinkage_fit or gaussian_fit of complete data, which take O(np)."
        )

    def check(self, what: str, p: int) -> None:
        """Refuse more."""
        if p > self.columns:
            raise ValueError(self.message(what, p))


EM = Limit(1_000, "each of its steps inverts a block for every row")
ITERATED = Limit(5_000, "each of its steps decomposes a p x p matrix")
DECOMPOSED = Limit(20_000, "its time grows as p³")
PAIRED = Limit(46_340, "its pairs are numbered in 32 bits")


def pair_indices(p: int, offset: int) -> tuple[np.ndarray, np.ndarray]:
    """``np.triu_indices``, unless it would not fit."""
    PAIRED.check("A function of all pairs", p)
    if (needed := _PAIR_BYTES * p * p // 2) > ALWAYS_FITS:
        check_fits(f"A table of the pairs of {p:,} columns", needed, host_memory())
    rows, columns = np.triu_indices(p, offset)
    return rows, columns
