"""The one rule that puts all samples on a common scale, found from a sample of the genes.

Whatever a donor's samples share in every gene would pass for a correlation between that donor's
tissues: their depth, the value that their zeros have, or being empty.
"""

import itertools
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._text import some_names
from .layout import Layout
from .sizes import is_shared, size_factors
from .transforms import AUTO, TRANSFORMS

NO_SIZES = "none"
COUNTS, _UNLOGGED = "counts", "unlogged values"
LOGGED, _SIGNED = "logged or standardised values", "values of either sign"
# The genes that it takes to tell depth from signal in counts, and a sample's faults in any values.
_PANEL, MANY_GENES = 20, 200
_NEARLY_EMPTY = 0.1  # of the genes that a full sample of the tissue has above its lowest value
_FLOOR_SHARE = 0.02  # of a sample's genes at its lowest value, which then stands for no reads
_LARGEST_LOGARITHM, _WIDEST_LOGARITHMS = 25, 100  # the second is the largest over the mean
_CENTRED = 0.25  # values, if more than this share of them is negative
_SHARED_GUESS = 0.2**2  # the variance of log depth that donors must share, where it is a guess
_YOUR_WORD = (
    "Give the whole file and choose genes with --gene. Or pass --size-factors with a column of the "
    "sample table that has each sample's library size, or with none to take the values as they are."
)


class Survey(NamedTuple):
    """What the first pass found.

    Attributes:
        values: The sample of the genes, as (genes, samples).
        genes: How many genes the files have.
        negative: Whether any value of theirs is below 0.
        totals: Each sample's sum over all genes, if the transform needs it.
    """

    values: np.ndarray
    genes: int
    negative: bool
    totals: np.ndarray


class Scale(NamedTuple):
    """What is done to the values. Arrays have one value per sample; None stands for nothing.

    Attributes:
        kind: What the values are, in words.
        transform: One of ``TRANSFORMS``.
        empty: Whether a sample is left out.
        sizes: What its values are divided by.
        zeros: The value that stands for no reads in it.
        depths: Its size, or a guess at that, if donors differ in it.
        library: The library size that all samples of its tissue have once they are divided.
    """

    kind: str = ""
    transform: str = "none"
    empty: np.ndarray | None = None
    sizes: np.ndarray | None = None
    zeros: np.ndarray | None = None
    depths: np.ndarray | None = None
    library: np.ndarray | None = None

    def words(self) -> str:
        """The steps, for a line of a report."""
        logged, ranked = TRANSFORMS[self.transform]
        steps = {
            "without empty samples": self.empty is not None,
            "divided by size factors": self.sizes is not None,
            f"as {logged}": logged != "none",
            "as normal scores": ranked,
            "with depth allowed for": self.depths is not None,
        }
        return ", ".join(
            [self.kind, *([*itertools.compress(steps, steps.values())] or ["as given"])]
        )


class _Samples(NamedTuple):
    """Of the surveyed genes: how many each sample has, its lowest value, and those above that."""

    observed: np.ndarray
    lowest: np.ndarray
    above: np.ndarray


def _kind(survey: Survey, normalized: bool) -> str:
    """Most of RSEM's and salmon's counts are whole numbers too."""
    values = survey.values[:: max(survey.values.size >> 20, 1)]
    sizes = np.abs(values[np.abs(values) > 0])
    if normalized or not len(sizes):
        return LOGGED if normalized else COUNTS
    whole = 2 * np.sum(sizes == np.round(sizes)) > len(sizes)
    small = sizes.max() < min(_LARGEST_LOGARITHM, _WIDEST_LOGARITHMS * sizes.mean())
    if not survey.negative:
        return COUNTS if whole else LOGGED if small else _UNLOGGED
    centred = np.sum(values < 0) > _CENTRED * len(sizes)
    return LOGGED if centred or (small and not whole) else _SIGNED


def _empty(found: _Samples, layout: Layout, each: float) -> np.ndarray:
    """By how many genes a sample has above its lowest value. One surveyed stands for ``each``."""
    used, tissues = layout.source, layout.cell % len(layout.tissues)
    observed = found.observed[used]
    share, full = found.above[used] / np.maximum(observed, 1), np.zeros(len(used))
    for j in np.unique(tissues[observed > 0]):
        full[tissues == j] = np.quantile(share[(tissues == j) & (observed > 0)], 0.9)
    nearly = (share < _NEARLY_EMPTY * full) & (full * observed * each >= _PANEL)
    empty = np.zeros(len(found.observed), bool)
    empty[used] = nearly | ((share == 0) & (share.max() * observed * each >= _PANEL))
    return empty


def _sizes(values: np.ndarray, groups: list[np.ndarray], many: bool) -> np.ndarray:
    """Within each of the ``groups`` of samples, which are the tissues."""
    seen = (np.sum(2 * np.sum(values[:, g] > 0, axis=1) > len(g)) for g in groups)
    if not many and (usable := max(seen, default=0)) < _PANEL:
        raise ValueError(
            f"It takes {_PANEL} genes to tell a sample's depth from signal, and most samples have "
            f"reads of only {usable}. {_YOUR_WORD}"
        )
    sizes = np.ones(values.shape[1])
    for group in groups:
        sizes[group] = size_factors(values[:, group])
    return sizes


def _with_depths(
    scale: Scale, values: np.ndarray, found: _Samples, kept: Layout, many: bool
) -> Scale:
    """Division cannot undo that a shallow sample is more often 0, and noisier."""
    (observed, lowest, above), used = found, kept.source
    floored = many and np.median(1 - above[used] / observed[used]) > _FLOOR_SHARE
    zeros, least = np.zeros(len(lowest)), _SHARED_GUESS
    if scale.kind == COUNTS and scale.sizes is not None:
        depths, least = scale.sizes, 0
    elif floored and not lowest[used].any():
        # Single reads make up most of this sum, and each was divided by the library's size.
        with np.errstate(over="ignore"):
            depths = np.sum(1 / np.where(values > 0, values, np.inf), axis=0)
    elif floored and scale.sizes is None:  # as in another program's log-CPM
        zeros, depths = np.where(observed - above > 1, lowest, np.nan), 2**-lowest
        scale = scale._replace(zeros=zeros)
    else:
        return scale
    known = np.isfinite(depths) & (depths > 0)
    depths = np.where(known, depths, np.median(depths[known]) if known.any() else 1)
    shared = is_shared(depths[used], kept.cell, len(kept.tissues), least)
    return scale._replace(zeros=zeros, depths=depths) if shared else scale


def _transform(given: str, kind: str, ranked: bool) -> str:
    if given != AUTO:
        return given
    if kind == _SIGNED:
        raise ValueError(
            "The values look like counts or TPM, but a few are negative. If those mark missing "
            "values, write NA. If they are real, use --transform rank-normal."
        )
    if kind == LOGGED:
        return "rank-normal" if ranked else "none"
    return "log2+rank-normal" if ranked else "log2"


def find_scale(
    survey: Survey,
    layout: Layout,
    samples: Sequence[str],
    transform: str,
    sizes: str | None,
    *,
    normalized: bool,
    ranked: bool,
    divide_counts: bool,
) -> Scale:
    """``sizes`` is auto, none, or the column that the layout has; or None if nothing was said.

    ``ranked`` is whether the auto transform ends in normal scores. With ``divide_counts``, a whole
    table of raw counts is divided even if nothing was said.
    """
    values, kind, used = survey.values, _kind(survey, normalized), layout.source
    lowest = np.fmin.reduce(values, axis=0, initial=np.inf)
    found = _Samples(np.sum(~np.isnan(values), axis=0), lowest, np.sum(values > lowest, axis=0))
    each = survey.genes / max(len(values), 1)
    many = bool(np.median(found.observed[used]) * each >= MANY_GENES)
    sizes = sizes or (AUTO if divide_counts and kind == COUNTS and many else None)

    empty = _empty(found, layout, each)
    if sizes in (AUTO, None) and transform != "none" and not many and empty.any():
        raise ValueError(
            f"{empty.sum()} samples, such as {samples[int(empty.argmax())]}, are 0 in all or "
            f"nearly all genes. With {survey.genes} genes an empty sample cannot be told from a "
            f"real absence, as of Y genes in women. {_YOUR_WORD}"
        )
    empty &= many
    empty[used] |= layout.sizes == 0
    if empty.any():
        warnings.warn(
            f"{empty.sum()} samples are empty, being 0 or one other value in all or nearly all "
            f"genes, and are left out: {some_names(list(itertools.compress(samples, empty)))}.",
            stacklevel=3,
        )
    scale = Scale(kind, _transform(transform, kind, ranked), empty if empty.any() else None)
    keep = ~empty[used] & (found.observed[used] > 0)
    kept = layout._replace(source=used[keep], cell=layout.cell[keep], sizes=layout.sizes[keep])
    tissues = kept.cell % len(kept.tissues)
    groups = [kept.source[tissues == j] for j in np.unique(tissues)]

    divisors, automatic = np.ones(len(samples)), sizes == AUTO and transform != "none"
    if sizes not in (AUTO, NO_SIZES, None):
        if kind == LOGGED and transform == AUTO:
            raise ValueError(
                "The values seem to be logarithms or scores, which cannot be divided by size "
                "factors. Leave --size-factors out, or if they are not, use --transform log2."
            )
        divisors[kept.source] = kept.sizes
        for group in groups:
            divisors[group] /= np.exp(np.mean(np.log(divisors[group])))
        scale = scale._replace(sizes=divisors)
    elif automatic and (kind == COUNTS or (many and kind == _UNLOGGED) or "cpm" in transform):
        scale = scale._replace(sizes=(divisors := _sizes(values, groups, many)))
    if "cpm" in transform:
        library = np.ones(len(samples))
        for group in groups:
            library[group] = np.median(survey.totals[group] / divisors[group])
        scale = scale._replace(library=library)
    if groups and (scale.sizes is not None or (automatic and not normalized)):
        return _with_depths(scale, values, found, kept, many)
    return scale
