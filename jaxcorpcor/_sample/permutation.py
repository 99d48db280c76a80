"""How surprising a pair's correlation is among the permutations of its own values.

With both columns centred on their n shared rows and scaled to Σx² = 1, the first four moments of
r over all permutations follow from S₃ = Σx³ and S₄ = Σx⁴ (Pitman 1937). Their tail probability is
expressed as a normal score, in closed form.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.control import batch_max, switch
from .._core.device.products import own_products
from .._core.numerics import clip, divide, eps, mm, sqrt
from .._linalg.triangle import pack
from .kendall import kendall_sums
from .pearson import Variables, normalize, pair_sums
from .spearman import spearman_sums
from .stats import from_rank_sums, unit_diagonal

# The fourth moment needs this many rows, and fewer have no permutation that is rare.
MIN_SHARED = 4
LARGEST = 0.99  # correlation, beyond which its variance would vanish
# Var(z) of a rank correlation relative to Pearson's (Fieller, Hartley and Pearson 1957).
RANK_INFLATION = {"pearson": 1.0, "spearman": 1.06, "kendall": 0.437}


class Permutations(NamedTuple):
    """The distribution of each pair's correlation over permutations. Its mean is 0.

    ``kurtosis`` is what it has beyond the correlation of normal data.
    """

    n: Array
    sd: Array
    skewness: Array
    kurtosis: Array


def of_sums(shared: Array, of_x: Sequence[Array], of_y: Sequence[Array]) -> Permutations:
    """From the shared rows, and each column's centred sums of powers from 2 to 4 on those."""
    n = jnp.maximum(shared, MIN_SHARED)

    def shape(squares: Array, cubes: Array, fourths: Array) -> tuple[Array, Array]:
        # Pitman's E r⁴ is taken about the value that S₄ has on average in normal data.
        excess = divide(divide(fourths, squares), squares) - 3 * (n - 1) / (n * (n + 1))
        return divide(divide(cubes, squares), sqrt(squares)), excess

    (s3, s4), (t3, t4) = shape(*of_x), shape(*of_y)
    skewness = n * jnp.sqrt(n - 1) / (n - 2) * (s3 * t3)
    kurtosis = n * (n + 1) * (n - 1) / ((n - 2) * (n - 3)) * (s4 * t4)
    return Permutations(n, jnp.sqrt(1 / (n - 1)), skewness, kurtosis)


def flat_pairs(m: Array, same: bool) -> Array:
    """One value for each pair: within the ``same`` table, or between two."""
    return pack(m) if same else m.ravel()


def _flat(null: Permutations, shape: tuple[int, ...], same: bool) -> Permutations:
    return Permutations(*(flat_pairs(jnp.broadcast_to(m, shape), same) for m in null))


def _of_pearson(a: Variables, b: Variables) -> tuple[Array, Array, Permutations]:
    shared, _, _, xy, of_x, of_y = pair_sums(a, b, a is b, 4)
    r, null = normalize(xy, of_x[0], of_y[0]), of_sums(shared, of_x, of_y)
    return unit_diagonal(r) if a is b else r, shared, _flat(null, r.shape, a is b)


def _of_complete(a: Variables, b: Variables) -> tuple[Array, Array, Permutations]:
    """The same from one product, if all columns have the same rows."""
    n, ones = jnp.sum(a.seen[0], dtype=a.z.dtype), jnp.ones_like(a.z[0])
    u, v = (jnp.where(c.seen, c.z - divide(mm(c.z, ones), n)[:, None], 0) for c in (a, b))
    of_x, of_y = ([mm(z**k, ones)[:, None] for k in (2, 3, 4)] for z in (u, v))
    of_y = [sums.T for sums in of_y]
    r = normalize(own_products(u) if a is b else mm(u, v.T), of_x[0], of_y[0])
    null = _flat(of_sums(n, of_x, of_y), r.shape, a is b)
    return unit_diagonal(r) if a is b else r, jnp.broadcast_to(n, r.shape), null


def permutations(
    a: Variables, b: Variables, method: str, often_complete: bool = False
) -> tuple[Array, Array, Permutations]:
    """The matrices of :func:`pairwise_cor`, and the permutations of every pair, as a vector.

    For the pairs within one table, ``b`` is ``a`` itself.
    """
    if method == "pearson" and often_complete:
        gaps = jnp.any(a.seen != a.seen[:1]) | jnp.any(b.seen != a.seen[:1])
        ways = lambda: _of_complete(a, b), lambda: _of_pearson(a, b)
        return switch(batch_max(gaps.astype(jnp.int32)), ways)
    if method == "pearson":
        return _of_pearson(a, b)
    x, y = a.data, None if a is b else b.data
    of_ranks = spearman_sums(x, y)
    own = of_ranks if method == "spearman" else kendall_sums(x, y)
    r, shared = from_rank_sums(own, x, y)
    other = of_ranks if y is None else spearman_sums(y, x)
    null = of_sums(shared, [of_ranks[k] for k in (1, 3, 4)], [other[k].T for k in (1, 3, 4)])
    if method == "kendall":
        # Exact under ties (Daniels 1944). τ has nearly the shape of Spearman's rho.
        n, (u, v) = null.n, (divide(of_ranks[k], 2 * own[k]) - 1 for k in (1, 2))
        null = null._replace(sd=jnp.sqrt((2 + 4 * u * v / (n - 2)) / (n * (n - 1))))
    return r, shared, _flat(null, r.shape, a is b)


def _log_ratio(y: Array) -> Array:
    """log(1 + y) / y, for y > -1."""
    small = jnp.abs(y) < eps(y) ** 0.5
    return jnp.where(small, 1 - y / 2, jnp.log1p(y) / jnp.where(small, 1, y))


def _gamma_score(u: Array, skewness: Array) -> Array:
    """The normal score of u > 0 in a standardised gamma (Barndorff-Nielsen's r*)."""
    y = u * skewness / 2
    small = y < eps(y) ** 0.25
    h = jnp.where(small, 1 - y * (2 / 3 - y / 2), 2 * (1 - _log_ratio(y)) / jnp.where(small, 1, y))
    root = u * jnp.sqrt(h)
    return root - jnp.log(h) / (2 * root)


def _student_score(u: Array, kurtosis: Array) -> Array:
    """The normal score of u in a standardised t of this excess kurtosis (Wallace 1959)."""
    inverse = kurtosis / (4 * kurtosis + 6)  # of the degrees of freedom
    square = u**2 / (1 - 2 * inverse)
    return (8 + inverse) / (8 + 3 * inverse) * jnp.sqrt(square * _log_ratio(square * inverse))


def score_if_normal(size: Array, n: Array) -> Array:
    """The normal score of |r| in normal data, from its t (Wallace 1959)."""
    freedom = n - 2
    return (8 * freedom + 1) / (8 * freedom + 3) * jnp.sqrt(-freedom * jnp.log1p(-(size**2)))


def precision_kept(r: Array, null: Permutations, method: str) -> Array:
    """The share of normal data's precision at which r is as rare as among its permutations."""
    size, score = normal_score(r, null, method)
    normal = size / null.sd if method == "kendall" else score_if_normal(size, null.n)
    return jnp.minimum((score / normal) ** 2, 1)


def normal_score(r: Array, null: Permutations, method: str) -> tuple[Array, Array]:
    """|r| and its normal score. Correlations near 0 are moved out, so that the ratio is defined.

    The score is the least of three: the one for normal data, that of a gamma with the skewness of
    the permutations, and that of a t with the kurtosis that the gamma leaves.
    """
    size = clip(jnp.abs(r), null.sd / 2, LARGEST)
    plain = size / null.sd
    normal = plain if method == "kendall" else score_if_normal(size, null.n)
    skewness = jnp.maximum(jnp.where(r < 0, -null.skewness, null.skewness), 0)
    kurtosis = jnp.maximum(null.kurtosis - 1.5 * skewness**2, 0)
    # That |r| cannot pass 1 makes a large r rarer in normal data, but not in data far from it.
    u = plain + (normal - plain) / (1 + 4 * (null.skewness**2 + jnp.abs(null.kurtosis)))
    tails = jnp.minimum(_gamma_score(u, skewness), _student_score(u, kurtosis))
    return size, jnp.minimum(normal, tails)
