"""How surprising a pair's correlation is among the permutations of its own values.

With both columns centred on their n shared rows and scaled to Σx² = 1, the first four moments of
r over all permutations follow from S₃ = Σx³ and S₄ = Σx⁴ (Pitman 1937). Their tail probability is
expressed as a normal score, in closed form.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.numerics import clip, divide, eps, sqrt
from .._linalg.triangle import pack
from .kendall import kendall_sums
from .pearson import Variables, normalize, pair_sums, shift_variables
from .spearman import spearman_sums
from .stats import from_rank_sums, unit_diagonal

# The fourth moment needs this many rows, and fewer have no permutation that is rare.
MIN_SHARED = 4
LARGEST = 0.99  # correlation, beyond which its variance would vanish


class Permutations(NamedTuple):
    """The distribution of each pair's correlation over permutations. Its mean is 0.

    ``kurtosis`` is what it has beyond the correlation of normal data.
    """

    n: Array
    sd: Array
    skewness: Array
    kurtosis: Array


def permutations(
    x: Array, method: str, variables: Variables | None = None
) -> tuple[Array, Array, Permutations]:
    """The matrices of :func:`pairwise_cor`, and the permutations of every pair, packed.

    ``variables`` are those of x, if they are at hand. XLA would not see that they are the same.
    """
    if method == "pearson":
        variables = variables or shift_variables(x)
        shared, _, _, xy, (squares, cubes, fourths), _ = pair_sums(variables, variables, True, 4)
        r = unit_diagonal(normalize(xy, squares, squares.T))
    else:
        _, squares, _, cubes, fourths = of_ranks = spearman_sums(x, None)
        own = of_ranks if method == "spearman" else kendall_sums(x, None)
        r, shared = from_rank_sums(own, x, None)
    s3, s4 = (
        divide(divide(cubes, squares), sqrt(squares)),
        divide(divide(fourths, squares), squares),
    )
    n = jnp.maximum(shared, MIN_SHARED)
    variance = 1 / (n - 1)
    skewness = n * jnp.sqrt(n - 1) / (n - 2) * (s3 * s3.T)
    # Pitman's E r⁴, about the value 3(n - 1)/(n(n + 1)) that S₄ has on average in normal data.
    excess = s4 - 3 * (n - 1) / (n * (n + 1))
    kurtosis = n * (n + 1) * (n - 1) / ((n - 2) * (n - 3)) * (excess * excess.T)
    if method == "kendall":
        # Exact under ties (Daniels 1944). τ has nearly the shape of Spearman's rho.
        triples = divide(squares, 2 * own[1]) - 1
        variance = (2 + 4 * triples * triples.T / (n - 2)) / (n * (n - 1))
    return r, shared, Permutations(*map(pack, (n, jnp.sqrt(variance), skewness, kurtosis)))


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
    return jnp.minimum((score / score_if_normal(size, null.n)) ** 2, 1)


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
