"""The plain formulas, written once for ``xp``, which is ``jax.numpy`` or PyTorch."""

import math
from typing import Any

import jax


def pearson(xp: Any, x: Any) -> Any:
    seen = ~xp.isnan(x)
    mask = 1.0 * seen
    z = xp.where(seen, x - xp.nanmean(x, 1)[:, None], 0)
    n, sums = mask.mT @ mask, z.mT @ mask
    squares = (z * z).mT @ mask - sums * sums / n
    return (z.mT @ z - sums * sums.mT / n) / xp.sqrt(squares * squares.mT)


def _diagonal(xp: Any, m: Any) -> Any:
    return xp.diagonal(m, 0, -2, -1)


def _identity(xp: Any, m: Any) -> Any:
    return xp.diag(xp.ones_like(m.reshape(-1, m.shape[-1])[0]))


def cor2pcor(xp: Any, m: Any) -> Any:
    inverse = xp.linalg.inv(m)
    scale = _diagonal(xp, inverse) ** -0.5
    return 2 * _identity(xp, m) - inverse * scale[..., None] * scale[..., None, :]


def eigh(xp: Any, m: Any) -> Any:
    return xp.linalg.eigh(m)[1]


def _standardized(xp: Any, x: Any) -> tuple[Any, Any]:
    centered = x - x.mean(-2)[..., None, :]
    sd = xp.sqrt((centered**2).sum(-2) / (x.shape[-2] - 1))
    return centered / sd[..., None, :], sd


def _intensity(z: Any, gram: Any) -> Any:
    """corpcor's, from the Gram matrix of either side."""
    n, p = z.shape[-2:]
    products = (gram**2).sum((-2, -1)) / n**2 - p * ((n - 1) / n) ** 2
    squares = ((z**2).sum(-1) ** 2).mean(-1) - (z**4).mean(-2).sum(-1)
    return ((squares - products) / products / (n - 1)).clip(0, 1)


def pcor_shrink(xp: Any, x: Any) -> Any:
    z, n = _standardized(xp, x)[0], x.shape[-2]
    gram = z.mT @ z
    lam = _intensity(z, gram)[..., None, None]
    return cor2pcor(xp, (1 - lam) * gram / (n - 1) + lam * _identity(xp, gram))


def log_prob(xp: Any, x: Any) -> Any:
    """Of the last fifth of the rows under the others, by Woodbury's identity."""
    train, test = x[: 4 * len(x) // 5], x[4 * len(x) // 5 :]
    (z, sd), (n, p) = _standardized(xp, train), train.shape
    var, target = sd**2, xp.quantile(sd**2, 0.5)
    noise = ((n / (n - 1)) ** 2 * (z**4).mean(0) - 1) / (n - 1) * var**2
    sd = xp.sqrt(var + (noise.sum() / ((var - target) ** 2).sum()).clip(0, 1) * (target - var))
    gram, u = z @ z.mT, (test - train.mean(0)) / sd
    lam = _intensity(z, gram)
    core, scores = (1 - lam) * gram / (n - 1) + lam * _identity(xp, gram), z @ u.mT
    explained = (1 - lam) / (n - 1) * (scores * xp.linalg.solve(core, scores)).sum(0)
    logdet = xp.linalg.slogdet(core)[1] + (p - n) * xp.log(lam) + 2 * xp.log(sd).sum()
    return -(((u**2).sum(1) - explained) / lam + logdet + p * math.log(2 * math.pi)).sum() / 2


def whiten(xp: Any, x: Any) -> Any:
    """The sum of the cubes of a wide batch that is whitened by its own fit, at λ = 1/2."""
    z = _standardized(xp, x)[0] * 2**0.5
    gram = z @ z.mT
    values, vectors = xp.linalg.eigh(_identity(xp, gram) + gram / (2 * len(x) - 2))
    return (((vectors * values**-0.5) @ vectors.mT @ z) ** 3).sum()


def corrcoef(xp: Any, x: Any) -> Any:
    return xp.corrcoef(x.mT)


def fisher_z(xp: Any, x: Any) -> Any:
    """The p-values of the differences between two halves of the rows, without q-values."""
    a, b = (xp.arctanh(0.999 * corrcoef(xp, half)) for half in (x[: len(x) // 2], x[len(x) // 2 :]))
    special = xp.special if hasattr(xp, "special") else jax.scipy.special
    return special.erfc(abs(a - b) * (len(x) / 2 - 3) ** 0.5 / 2)


def strongest(xp: Any, x: Any) -> Any:
    """From the whole matrix, and with no test."""
    sizes, top = xp.triu(abs(corrcoef(xp, x)), 1).reshape(-1), getattr(xp, "topk", jax.lax.top_k)
    return top(sizes, min(1000, len(sizes)))[1]
