"""Judging estimates whose truth is unknown, in plain NumPy. Genes are (genes, donors, tissues)."""

from typing import Any

import numpy as np

MIN_DONORS = 8


def upper(matrices: Any) -> np.ndarray:
    """Each pair once."""
    i, j = np.triu_indices(matrices.shape[-1], 1)
    return np.asarray(matrices)[..., i, j]


def shuffled(xs: np.ndarray, seed: int) -> np.ndarray:
    """Each tissue's values permuted among its donors, so that every true correlation is 0."""
    rng, xs = np.random.default_rng(seed), np.array(xs)
    for gene in xs:
        for column in gene.T:
            seen = ~np.isnan(column)
            column[seen] = rng.permutation(column[seen])
    return xs


def relabelled(xs: np.ndarray, seed: int) -> np.ndarray:
    """The same with one permutation of each tissue for all genes, which stay co-expressed."""
    rng, xs = np.random.default_rng(seed), np.array(xs)
    for tissue in xs.transpose(2, 1, 0):
        seen = ~np.isnan(tissue).all(axis=1)
        tissue[seen] = rng.permutation(tissue[seen])
    return xs


def calls(cor: Any, lfsr: Any) -> tuple[np.ndarray, np.ndarray]:
    """Per gene and pair: whether |cor| > 0.5, and whether lfsr < 0.05."""
    return np.abs(upper(cor)) > 0.5, upper(lfsr) < 0.05


def split(xs: np.ndarray, seed: int) -> list[np.ndarray]:
    """A random half of the donors, and the two halves of the rest."""
    n = xs.shape[1]
    order = np.random.default_rng(seed).permutation(n)
    return [xs[:, part] for part in np.split(order, [n // 2, 3 * n // 4])]


def _pairwise(xs: np.ndarray) -> np.ndarray:
    """NaN where a pair has too few donors, or one of its tissues does not vary."""
    seen, z = np.isfinite(xs).astype(float), np.nan_to_num(xs)
    n, sums = seen.mT @ seen, z.mT @ seen
    squares = n * ((z**2).mT @ seen) - sums**2
    usable = (n >= MIN_DONORS) & (np.minimum(squares, squares.mT) > 1e-6)
    scale = np.sqrt(np.where(usable, squares * squares.mT, np.nan))
    return upper((n * (z.mT @ z) - sums * sums.mT) / scale)


def squared_error(cor: Any, a: np.ndarray, b: np.ndarray) -> float:
    """Against the truth: the two sets of held-out donors err independently of each other."""
    return float(np.nanmean((upper(cor) - _pairwise(a)) * (upper(cor) - _pairwise(b))))


def gain(cor: Any, held: np.ndarray) -> float:
    """The log-likelihood per held-out donor of normal scores, less that of independence."""
    cor, total = np.asarray(cor), 0.0
    if np.linalg.eigvalsh(cor).min() <= 0:
        return -np.inf
    for z in held.swapaxes(0, 1):
        given = ~np.isnan(z).all(axis=0)
        z, seen = np.nan_to_num(z[:, given]), ~np.isnan(z[:, given])
        both = seen[:, :, None] & seen[:, None, :]
        block = np.where(both, cor[:, given][:, :, given], np.eye(given.sum()))
        distance = np.sum(z * np.linalg.solve(block, z[..., None])[..., 0])
        total += (np.sum(z**2) - distance - np.linalg.slogdet(block)[1].sum()) / 2
    return total / held.shape[0] / held.shape[1]
