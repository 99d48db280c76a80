"""What is done to one tissue's values, (genes, donors), on the host.

Thousands of genes share a tissue's donors and covariates, so one basis and one table of scores
serve them all, at under a hundredth of the cost of ``residualize`` and a quarter of that of
``rank_inverse_normal``, which would add a quarter to a whole pooled run.
"""

import functools
import statistics

import numpy as np

AUTO = "auto"
# Each is a scale, and whether normal scores follow.
TRANSFORMS = {
    "log2": ("log2", False),
    "log-cpm": ("log-cpm", False),
    "none": ("none", False),
    "rank-normal": ("none", True),
    "log2+rank-normal": ("log2", True),
    "log-cpm+rank-normal": ("log-cpm", True),
}
_EPS = np.finfo(float).eps


def mostly_tied(values: np.ndarray) -> np.ndarray:
    """The rows in which more than half of the values, but not all, are equal."""
    ordered, counts = np.sort(values, axis=1), np.sum(~np.isnan(values), axis=1)
    middle = ordered[np.arange(len(values)), counts // 2]
    equal = np.sum(values == middle[:, None], axis=1)
    return (2 * equal > counts) & (equal < counts)


@functools.lru_cache(maxsize=1024)
def _scores(n: int) -> np.ndarray:
    """Of n values, by the sum of the first and last position in a run of ties; then NaN."""
    lower = [statistics.NormalDist().inv_cdf((k + 1) / (2 * n)) for k in range(n - 1)]
    return np.array([*lower, *[0.0] * (n > 0), *(-score for score in reversed(lower)), np.nan])


def _sorted(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The flat places of each row's values in rising order, and those values.

    Sorting their bits, with the place in the last few, is three times as fast as ``argsort``.
    """
    rows, width = values.shape
    low, starts = (1 << width.bit_length()) - 1, width * np.arange(rows)[:, None]
    bits = values.view(np.int64)
    keys = (bits >> 63) & np.iinfo(np.int64).max  # which reverses the order of negative numbers
    keys ^= bits
    keys &= ~low
    keys |= np.arange(width)
    keys.sort(axis=1)
    keys &= low
    keys += starts
    ordered = values.take(keys, mode="clip")
    if (close := np.flatnonzero((ordered[:, 1:] < ordered[:, :-1]).any(axis=1))).size:
        keys[close] = np.argsort(values[close], axis=1) + starts[close]
        ordered = values.take(keys)
    return keys.ravel(), ordered.ravel()


def rank_normal(values: np.ndarray) -> np.ndarray:
    """Each row as normal scores."""
    (rows, width), missing = values.shape, np.isnan(values)
    order, ordered = _sorted(np.ascontiguousarray(np.fmin(values, np.inf), float))  # NaN goes last
    new = np.ones(values.size + 1, bool)
    np.not_equal(ordered[1:], ordered[:-1], out=new[1:-1])
    new[::width] = True
    bounds = np.flatnonzero(new)
    positions = np.repeat(bounds[:-1] + bounds[1:], bounds[1:] - bounds[:-1]).reshape(rows, width)
    positions -= 2 * width * np.arange(rows)[:, None] + 1
    if missing.any():
        counts, rising = width - missing.sum(axis=1), np.empty(values.shape)
        for n in np.unique(counts):
            rising[counts == n] = _scores(int(n)).take(positions[counts == n], mode="clip")
    else:
        rising = _scores(width).take(positions, mode="clip")
    scores = np.empty(values.size)
    scores[order] = rising.ravel()
    return scores.reshape(rows, width)


def covariate_basis(covariates: np.ndarray) -> np.ndarray:
    """Orthonormal columns that span the centred covariates. Equal rows stay exactly equal."""
    z = covariates - covariates[:1]
    z = z - z.sum(axis=0) / max(len(z), 1)
    z = z[:, z.any(axis=0)]
    if not z.size:
        return z
    z /= np.abs(z).max(axis=0)
    _, d, vt = np.linalg.svd(z, full_matrices=False)
    kept = d > max(z.shape) * _EPS * d[0]
    distinct, inverse = np.unique(z, axis=0, return_inverse=True)
    return (distinct @ (vt[kept].T / d[kept]))[inverse.ravel()]


def _project_out(values: np.ndarray, basis: np.ndarray) -> np.ndarray:
    if len(basis) <= basis.shape[1] + 1:
        return np.full_like(values, np.nan)
    centred = values - values[:, :1]
    residuals = centred = centred - centred.mean(axis=1, keepdims=True)
    for _ in range(2):  # the second pass removes what rounding in the basis left
        residuals = residuals - residuals @ basis @ basis.T
    size, before = (np.abs(v).max(axis=1, keepdims=True) for v in (residuals, centred))
    return np.where(size <= _EPS**0.75 * before, 0, residuals)


def remove_covariates(values: np.ndarray, covariates: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """Least-squares residuals of each row on its observed cells; ``basis`` is for all cells."""
    seen = ~np.isnan(values)
    residuals = _project_out(values, basis)
    for i in np.flatnonzero(seen.any(axis=1) & ~seen.all(axis=1)):
        own = covariate_basis(covariates[seen[i]])
        residuals[i, seen[i]] = _project_out(values[i : i + 1, seen[i]], own)[0]
    return residuals


def variance_inflation(a: np.ndarray, b: np.ndarray) -> float:
    """How much a pair's null variance grows when two bases, at its shared rows, are removed.

    With M the centred residual projections there, Var r is tr(M_a M_b) / (tr M_a · tr M_b).
    """
    freedom = len(a) - 1
    a, b = a - a.mean(axis=0), b - b.mean(axis=0)
    left_a, left_b = freedom - np.sum(a**2), freedom - np.sum(b**2)
    both = left_a + left_b - freedom + np.sum((a.T @ b) ** 2)
    return float(freedom * both / (left_a * left_b)) if min(left_a, left_b) > 1e-9 else 1.0
