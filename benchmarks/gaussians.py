"""Gaussians in float32, beside the same job in plain jitted JAX with no checks.

Each row runs in three new processes. The sides take turns, and each counts its best.
"""

import argparse
import functools
import json
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

import jaxcorpcor as jc

from .measure import describe_machine, in_new_process, print_table, seconds
from .workloads import complete

PROCESSES, ROUNDS, FITS, LAM, EPS = 3, 4, 256, 0.1, 1e-5


def ridge(x: Array, lam: Any = LAM) -> tuple[Array, ...]:
    """The mean, the ridge, the scaled rows if they are wide, and a Cholesky factor of size m."""
    (n, p), mean = x.shape, x.mean(axis=0)
    a = (x - mean) * ((1 - lam) / (n - 1)) ** 0.5
    gram = a @ a.T if p > n else a.T @ a
    added = lam / (1 - lam) * jnp.trace(gram) / p
    factor = jnp.linalg.cholesky(gram + added * jnp.eye(len(gram)))
    return mean, added, a if p > n else None, factor


def ridge_distances(fit: tuple[Array, ...], y: Array) -> Array:
    """By Woodbury's identity if the rows are wide."""
    mean, added, a, factor = fit
    y = y - mean
    if a is None:
        return jnp.sum(solve_triangular(factor, y.T, lower=True) ** 2, axis=0)
    explained = jnp.sum(solve_triangular(factor, a @ y.T, lower=True) ** 2, axis=0)
    return (jnp.sum(y**2, axis=1) - explained) / added


@jax.custom_jvp
def inverse_root(m: Array) -> Array:
    t, v = jnp.linalg.eigh(m)
    return v * t**-0.5 @ v.T


@inverse_root.defjvp
def _inverse_root_jvp(primals: Any, tangents: Any) -> Any:
    t, v = jnp.linalg.eigh(*primals)
    s = jnp.sqrt(t)
    differences = -1 / (s[:, None] * s * (s[:, None] + s))
    return v / s @ v.T, v @ (differences * (v.T @ tangents[0] @ v)) @ v.T


def whiten_by_hand(x: Array) -> Array:
    """A wide batch uses that it is whitened by its own fit, which saves two of three products."""
    (n, p), centered = x.shape, x - x.mean(axis=0)
    z = centered * jax.lax.rsqrt(LAM * jnp.sum(centered**2, axis=0) / (n - 1) + EPS)
    gram = z @ z.T if p > n else z.T @ z
    root = inverse_root(jnp.eye(len(gram)) + (1 - LAM) / (n - 1) * gram)
    return root @ z if p > n else z @ root


def whiten(x: Array) -> Array:
    return jc.gaussian_fit(x, target="diagonal", lam=LAM, eps=EPS).whiten(x)


class Sides(NamedTuple):
    """Ours and the peer, ready to call; and what the peer should give, if not what we do."""

    ours: Callable[[], Any]
    peer: Callable[[], Any]
    expected: Callable[[], Any] | None = None


def _data(count: int, n: int, k: int, p: int) -> list[Array]:
    return jnp.split(jnp.asarray(complete(n + k, p)(count), jnp.float32), [n], axis=1)


def _identity(x: Array, lam: float | None = None) -> jc.Gaussian:
    return jc.gaussian_fit(x, target="identity", lam=lam)


def fit_and_score(n: int, p: int) -> Sides:
    """We estimate λ too, and the peer is given it."""
    arguments = _data(FITS, n, 80, p)
    sides = (
        lambda x, y: _identity(x).mahalanobis(y),
        lambda x, y: ridge_distances(ridge(x), y),
        lambda x, y: _identity(x, LAM).mahalanobis(y),
    )
    return Sides(*(functools.partial(jax.jit(jax.vmap(fn)), *arguments) for fn in sides))


def one_row(n: int, p: int) -> Sides:
    x, y = _data(4 * FITS, n, 1, p)
    ours, theirs, y = jax.vmap(lambda x: _identity(x, LAM))(x), jax.vmap(ridge)(x), y[:, 0]
    score = jax.jit(jax.vmap(lambda fit, row: ridge_distances(fit, row[None])[0]))
    return Sides(lambda: ours.mahalanobis(y), lambda: score(theirs, y))


def whitening(n: int, p: int) -> Sides:
    x, y = (v[0] for v in _data(1, n, n, p))
    losses = (lambda x, y, fn=fn: jnp.sum(y * fn(x)) for fn in (whiten, whiten_by_hand))
    return Sides(*(functools.partial(jax.jit(jax.value_and_grad(fn)), x, y) for fn in losses))


def learned(n: int, p: int) -> Sides:
    """The peer is our own fit with the target "identity"."""
    x = _data(1, n, 0, p)[0][0]
    return Sides(lambda: jc.gaussian_fit(x).lam, *[lambda: _identity(x).lam] * 2)


@jax.jit
def frechet_in_span(a: jc.LowRank, b: jc.LowRank) -> Array:
    """For equal means and constant diagonals, by the QR decomposition of both factors."""
    r, m = jnp.linalg.qr(jnp.hstack([a.factor, b.factor]), mode="r"), a.factor.shape[1]
    first, second = (
        v @ v.T + g.diag[0] * jnp.eye(len(r)) for v, g in ((r[:, :m], a), (r[:, m:], b))
    )
    lower = jnp.linalg.cholesky(first)
    shared = jnp.sqrt(jnp.linalg.eigvalsh(lower.T @ second @ lower)).sum()
    outside = (len(a.diag) - len(r)) * (a.diag[0] ** 0.5 - b.diag[0] ** 0.5) ** 2
    return jnp.trace(first + second) - 2 * shared + outside


def frechet(n: int, p: int, fit: Callable[[Array], jc.Gaussian] = _identity) -> Sides:
    """The peer always has the target "identity", since no span holds unequal diagonals."""
    xs = [x - x.mean(axis=0) for x in _data(2, n, 0, p)[0]]
    ours, plain = ([one(x) for x in xs] for one in (fit, _identity))
    parts, distance = [g.low_rank() for g in plain], jc.frechet_distance
    return Sides(lambda: distance(*ours), lambda: frechet_in_span(*parts), lambda: distance(*plain))


ROWS: dict[str, tuple[Callable[..., Sides], int, int]] = {
    '256 `"identity"` fits of 30 x 448, each with 80 distances': (fit_and_score, 30, 448),
    "The same of 100 x 100": (fit_and_score, 100, 100),
    "One row under each of 1,024 stored Gaussians of 30 x 448": (one_row, 30, 448),
    "The same of 100 x 100, stored": (one_row, 100, 100),
    "`whiten` of 128 x 2,048 with its gradient": (whitening, 128, 2048),
    "The same of 4,096 x 64": (whitening, 4096, 64),
    '`frechet_distance` of two `"identity"` fits of 64 x 2,048': (frechet, 64, 2048),
    "The same of learned fits": (functools.partial(frechet, fit=jc.gaussian_fit), 64, 2048),
    'A learned fit of 30 x 448, over an `"identity"` one': (learned, 30, 448),
    "The same of 200 x 512": (learned, 200, 512),
    "The same of 2,000 x 100": (learned, 2000, 100),
    "The same of 100 x 20,000": (learned, 100, 20_000),
}


def measure(title: str) -> list[list[float]]:
    """The seconds of both sides, warm and at first."""
    make, *shape = ROWS[title]
    sides = make(*shape)
    jax.jit(jax.grad(lambda m: jnp.linalg.cholesky(m @ m).sum()))(jnp.eye(2))  # starts the compiler
    first = [seconds(side) for side in sides[:2]]
    results = (jax.tree.leaves(side()) for side in (sides.expected or sides.ours, sides.peer))
    for ours, theirs in zip(*results, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=2e-3 * np.abs(theirs).max())
    warm = np.min([[seconds(side, 10) for side in sides[:2]] for _ in range(ROUNDS)], axis=0)
    return [warm.tolist(), first]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", type=int, nargs="*", help="positions in the table (default: all)")
    parser.add_argument("--measure", help=argparse.SUPPRESS)
    args = parser.parse_args()
    if args.measure:
        return print(json.dumps(measure(args.measure)))
    print(describe_machine())
    titles = [list(ROWS)[i] for i in args.rows] or ROWS

    def row(title: str) -> list[str]:
        runs = np.array([in_new_process("gaussians", "--measure", title) for _ in range(PROCESSES)])
        (warm, first), peer = runs.min(axis=0)[:, 0], runs.min(axis=0)[:, 1]
        return [title, *(f"{v:.2f}" for v in (warm / peer[0], first / peer[1], warm * 1e3, first))]

    print_table(["Work", "Time", "First call", "Ours, ms", "Our first, s"], map(row, titles))


if __name__ == "__main__":
    main()
