"""How deeply each sample of a tissue was sequenced, and whether a donor's tissues share that."""

import numpy as np

_FEWEST_GENES = 100  # that are used, if there are so many
_MOST_ZEROS = 0.25  # of those genes in a sample, for their median to mean something
_AXES, _STEPS = 3, 8


def _median(values: np.ndarray) -> np.ndarray:
    return (np.nanmedian if np.isnan(values).any() else np.median)(values, axis=0)


def _left_by_medians(residuals: np.ndarray) -> np.ndarray:
    """What the genes that answer to a factor add to each sample's median of log ratios.

    They drag it by a share of one value's noise, and so pass the factor on to all other genes. A
    gene's loading on the factor has far less noise. So medians are taken of the loadings on the
    leading axes, and of what those leave.
    """
    axes = residuals[np.argsort(-np.sum(residuals**2, axis=1))[:_AXES]].T
    for _ in range(_STEPS):
        axes = np.linalg.qr(residuals.T @ (residuals @ axes))[0]
    loadings = residuals @ axes
    return axes @ np.median(loadings, axis=0) + np.median(residuals - loadings @ axes.T, axis=0)


def size_factors(values: np.ndarray) -> np.ndarray:
    """The median of ratios (Anders and Huber 2010) of (genes, samples), with a geometric mean of 1.

    A sample's total is no measure of its depth: mitochondrial genes alone can be most of it.
    """
    detected, sums = np.sum(values > 0, axis=1), np.nansum(values, axis=1)
    usual = 2 * detected > values.shape[1]
    # Ratios of a few reads take a few values, so the weakest half of the genes is left out.
    size = max(usual.sum() // 2, min(usual.sum(), _FEWEST_GENES))
    size = size if usual.sum() >= _FEWEST_GENES // 5 else min(np.sum(sums > 0), _FEWEST_GENES)
    best = np.lexsort((-sums, -detected))[:size]
    values, seen = values[best], ~np.isnan(values[best])
    ratios = values / (sums[best] / seen.sum(axis=1))[:, None]
    counted = seen.sum(axis=0)
    sizes = np.nansum(ratios, axis=0) / np.maximum(counted, 1)
    full = np.sum(values == 0, axis=0) < _MOST_ZEROS * counted
    if full.any():
        ratios = ratios[:, full]
        medians = _median(ratios)
        read = ratios > 0
        logs = np.log(np.where(read, ratios / medians, 1))
        logs -= read * (logs.sum(axis=1) / np.maximum(read.sum(axis=1), 1))[:, None]
        medians *= np.exp(_left_by_medians(logs))
        sizes *= np.median(medians / sizes[full])  # The mean ratio serves the other samples.
        sizes[full] = medians
    known = sizes > 0
    logs = np.log(np.where(known, sizes, sizes[known].min() if known.any() else 1))
    return np.exp(logs - logs.mean())


def is_shared(depths: np.ndarray, cells: np.ndarray, tissues: int, least: float) -> bool:
    """Whether the log depths of a donor's tissues covary beyond ``least`` and beyond chance."""
    cells, first = np.unique(cells, return_index=True)
    (donor, tissue), u = np.divmod(cells, tissues), np.log(depths[first])
    u -= (np.bincount(tissue, u) / np.maximum(np.bincount(tissue), 1))[tissue]
    pairs = max(np.sum(np.bincount(donor) * (np.bincount(donor) - 1)), 1) / 2
    covariance = (np.sum(np.bincount(donor, u) ** 2) - u @ u) / (2 * pairs)
    return bool(covariance > max(least, 3 * np.mean(u**2) / np.sqrt(pairs)))
