"""Empty samples, floors and library sizes: what a donor's samples can share in every gene.

Each would pass for a correlation between that donor's tissues.
"""

import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermevander

from .._text import some_names
from .layout import Layout
from .tally import Tally

_MANY_GENES = 20  # above the floor in a full sample, before another can be called empty
_GENES_FOR_DEPTH = 200
_NEARLY_EMPTY = 0.1  # of the genes that a full sample of the tissue has above its floor
_FLOOR_SHARE = 0.02  # of a sample's genes at its lowest value, which is then a floor
# The variance of log depth that donors must share: where counts give it, and where it is a guess.
_SHARED, _SHARED_GUESS = 0.05**2, 0.2**2
_LARGEST_LOGARITHM = 25
_DEGREE, _NEWTON_STEPS = 2, 4
_FURTHEST = 3  # standard deviations of log depth, beyond which a trend is flat


class Corrections(NamedTuple):
    """Per sample of the files, or None where nothing is to be corrected.

    Attributes:
        empty: Whether it is left out.
        floors: What its zeros become on the transform's scale, if that differs between samples.
        sizes: What its raw counts are divided by.
        depths: Its library size, or a guess at that, if donors differ in it.
    """

    empty: np.ndarray | None = None
    floors: np.ndarray | None = None
    sizes: np.ndarray | None = None
    depths: np.ndarray | None = None

    def names(self) -> list[str]:
        """Those that apply, in words."""
        words = "empty samples", "zeros", "library sizes", "unequal depth"
        return [word for word, part in zip(words, self, strict=True) if part is not None]


def log_cpm(counts: np.ndarray | float, totals: np.ndarray) -> np.ndarray:
    """As limma's voom defines it."""
    return np.log2((counts + 0.5) / (totals + 1) * 1e6)


def _empty(tally: Tally, layout: Layout) -> np.ndarray:
    used, tissues = layout.source, layout.cell % len(layout.tissues)
    observed = tally.observed[used]
    share = 1 - tally.at_lowest[used] / np.maximum(observed, 1)
    full = np.zeros(len(used))
    for j in np.unique(tissues[observed > 0]):
        full[tissues == j] = np.quantile(share[(tissues == j) & (observed > 0)], 0.9)
    nearly = (share < _NEARLY_EMPTY * full) & (full * observed >= _MANY_GENES)
    wholly = (share == 0) & (share[observed > 0].max(initial=0) * observed >= _MANY_GENES)
    empty = np.zeros(len(tally.totals), bool)
    empty[used] = nearly | wholly
    return empty


def _is_shared(depths: np.ndarray, cells: np.ndarray, tissues: int, least: float) -> bool:
    """Whether the log depths of a donor's tissues covary beyond ``least`` and beyond chance."""
    cells, first = np.unique(cells, return_index=True)
    (donor, tissue), u = np.divmod(cells, tissues), np.log(depths[first])
    u -= (np.bincount(tissue, u) / np.maximum(np.bincount(tissue), 1))[tissue]
    pairs = max(np.sum(np.bincount(donor) * (np.bincount(donor) - 1)), 1) / 2
    covariance = (np.sum(np.bincount(donor, u) ** 2) - u @ u) / (2 * pairs)
    return bool(covariance > max(least, 3 * np.mean(u**2) / np.sqrt(pairs)))


def find_corrections(
    tally: Tally, layout: Layout, samples: Sequence[str], scale: str, guarded: bool, warn: Callable
) -> Corrections:
    """With a warning for each that the user should know of. Depth is for ``guarded`` estimators."""
    empty = _empty(tally, layout)
    if empty.any():
        names = some_names(list(itertools.compress(samples, empty)))
        warn(
            f"{empty.sum()} samples are empty, being 0 or one other value in all or nearly all "
            f"genes, and are left out: {names}.",
            stacklevel=3,
        )
    kept = ~empty[layout.source] & (tally.observed[layout.source] > 0)
    used, found = layout.source[kept], Corrections(empty if empty.any() else None)
    if not len(used):
        return found
    many = np.median(tally.observed[used]) >= _GENES_FOR_DEPTH
    floored = many and np.median(tally.at_lowest[used] / tally.observed[used]) > _FLOOR_SHARE
    lowest, least = tally.lowest, _SHARED
    if scale == "log-cpm":
        found, depths = found._replace(floors=log_cpm(0, tally.totals)), tally.totals
    elif many and tally.are_counts:
        depths = tally.totals
    elif floored and scale == "none" and _has_own_floors(tally, layout, kept):
        has_zeros = tally.at_lowest > 1
        found, depths = found._replace(floors=np.where(has_zeros, lowest, -np.inf)), 2**-lowest
        warn(
            "Each sample has its own floor, as zeros have in log-CPM. Those cells get one value.",
            stacklevel=3,
        )
    elif floored and not lowest[used].min():
        depths, least = tally.reciprocals, _SHARED_GUESS
    else:
        return found
    known = np.isfinite(depths) & (depths > 0)
    depths = np.where(known, depths, np.median(depths[known]) if known.any() else 1)
    if not _is_shared(depths[used], layout.cell[kept], len(layout.tissues), least):
        return found
    if scale != "log-cpm" and tally.are_counts:
        then = "They are divided by those first" if guarded else "That correlates every gene"
        warn(
            f"The values seem to be raw counts, and donors differ in their library sizes. {then}. "
            "The transform for counts is log-cpm.",
            stacklevel=3,
        )
        found = found._replace(sizes=depths / np.median(depths[used]) if guarded else None)
    return found._replace(depths=depths) if guarded else found


def _has_own_floors(tally: Tally, layout: Layout, kept: np.ndarray) -> bool:
    """Whether most samples of a tissue differ in their lowest value. Normal scores share it."""
    used, tissues = layout.source[kept], layout.cell[kept] % len(layout.tissues)
    return 2 * len(set(zip(tissues, tally.lowest[used], strict=True))) > len(used) + tissues.max()


def warn_if_logged(tally: Tally, transform: str, layers: Sequence[str]) -> None:
    """For a transform that takes logarithms. ``layers`` are an AnnData's other matrices."""
    enough = layers or np.median(tally.observed) >= _GENES_FOR_DEPTH
    if enough and not tally.are_counts and 0 < tally.highest.max() < _LARGEST_LOGARITHM:
        other = f", or choose one of {', '.join(layers)} with --layer" if layers else ""
        warnings.warn(
            f"The values seem to be logarithms already, but {transform} takes theirs. If they "
            f"are, use --transform none or rank-normal{other}.",
            stacklevel=3,
        )


def without_trend(y: np.ndarray, log_depth: np.ndarray) -> np.ndarray:
    """Rows whose mean no longer moves with depth, and whose ties at the lowest value remain.

    A deeper sample is less often 0. So the height above the lowest value is divided by its trend,
    the exponential of a polynomial in ``log_depth``, fitted as in a Poisson regression with
    a ridge of one sample's weight. Subtracting a trend would part the zeros.
    """
    seen, lowest = ~np.isnan(y), np.fmin.reduce(y, axis=1, keepdims=True)
    height, u = np.where(seen, y - lowest, 0), log_depth - log_depth.mean()
    u = np.clip(u / (u.std() or 1), -_FURTHEST, _FURTHEST)
    basis = hermevander(u, _DEGREE)[:, 1:] / np.cumprod(np.arange(1, _DEGREE + 1))
    squares = (basis[:, :, None] * basis[:, None, :]).reshape(len(u), -1)
    share = height / np.maximum(height.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    ridge = np.maximum(np.sum(share**2, axis=1, keepdims=True), 1 / len(u))
    slopes, trend = np.zeros((len(y), _DEGREE)), np.ones(y.shape)
    for _ in range(_NEWTON_STEPS):
        expected = seen * trend / np.sum(seen * trend, axis=1, keepdims=True)
        mean = expected @ basis
        spread = (expected @ squares).reshape(-1, _DEGREE, _DEGREE) - mean[:, :, None] * mean[
            :, None, :
        ]
        rise = share @ basis - mean - ridge * slopes
        step = np.linalg.solve(spread + ridge[:, :, None] * np.eye(_DEGREE), rise[:, :, None])[
            :, :, 0
        ]
        slopes = np.clip(slopes + step, -1, 1)
        trend = np.exp(slopes @ basis.T)
    trend *= seen.sum(axis=1, keepdims=True) / np.sum(seen * trend, axis=1, keepdims=True)
    return np.where(seen, lowest + height / trend, np.nan)
