"""The option ``dependence``: the factor f by which rows raise the variance of a correlation.

It is given as numbers, or is found from the rows: their order, groups, repeats and volatility.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from .._core.device.products import own_products
from .._core.device.reductions import total
from .._core.inputs import check_shape, choose
from .._core.numerics import clip, diagonal_of, divide, inner, mm, sqrt, with_diagonal
from .._core.requirements import require, require_symmetric
from .moments import Standardized
from .pearson import Variables, count_pairs, shift_variables
from .repeats import occurrences
from .serial import if_ordered, mean_factors, serial_factors

Dependence = Array | str | None

AUTO, SERIAL = "auto", "serial"
NEEDS_ROWS = (
    "dependence='auto', 'serial' or labels needs the rows themselves, and a RunningState has only "
    "their moments. Pass a number instead: pair_counts(x, dependence='auto') of some rows x gives "
    "1 + (n - 1)/f."
)


class Factors(NamedTuple):
    """f without a p x p matrix: its mean over pairs, and that of each column's variance."""

    mean: Array
    own: Array
    serial: bool = False


def is_found(dependence: Dependence) -> bool:
    """Whether f is to be found from the rows: by a word, or with their labels."""
    return isinstance(dependence, str) or (dependence is not None and dependence.ndim == 1)


def given_dependence(dependence: Dependence, n: int, *shape: int) -> Dependence:
    """Check ``dependence`` for n rows and p columns, or for the pairs between p and q."""
    if dependence is None:
        return None
    if isinstance(dependence, str):
        return choose("dependence, if not numbers or labels,", dependence, (AUTO, SERIAL))
    check_shape("dependence", dependence, (), (n,), (shape[0], shape[-1]))
    if dependence.ndim == 1:
        require(jnp.isfinite(dependence), "dependence has a missing label. Give each row one.")
        return dependence
    require(
        jnp.isfinite(dependence) & (dependence >= 1),
        "dependence must be finite and at least 1: it is the factor by which the variance of a "
        "correlation exceeds that of independent rows. To find it from the rows pass 'auto'.",
    )
    square = dependence.ndim and len(shape) == 1
    return require_symmetric("dependence", dependence) if square else dependence


def standardized(variables: Variables) -> tuple[Array, Array]:
    """Each column as a row, at mean 0 and mean square 1, with 0 in its gaps; and its cells."""
    _, seen, z, _ = variables
    ones = jnp.ones_like(z[0])
    cells, sums = mm(seen.astype(z.dtype), ones), mm(z, ones)
    mean = divide(sums, cells)
    unit = sqrt(divide(cells, mm(z**2, ones) - mean * sums))
    return jnp.where(seen, (z - mean[:, None]) * unit[:, None], 0), seen


def _of_groups(z: Array, seen: Array, labels: Array) -> Array:
    """The vector a for which rows that are alike within their groups give f = 1 + a_k·a_l.

    It is each column's zzᵀ along J, which is 1 for two rows of one group, once J has been centred
    and has lost its part along the identity.
    """
    group = jnp.searchsorted(jnp.sort(labels), labels)
    sums, m = (jax.ops.segment_sum(v.T, group, len(group)) for v in (z, seen.astype(z.dtype)))
    n, m2, m3 = (jnp.sum(m**k, axis=0) for k in (1, 2, 3))
    usual = divide(n - divide(m2, n), n - 1)
    size = m2 - 2 * divide(m3, n) + divide(m2, n) ** 2 - (n - 1) * usual**2
    along = divide(jnp.sum(sums**2, axis=0), jnp.sum(z**2, axis=1)) - usual
    some = (m2 > n) & (m2 < n**2) & jnp.any(z != 0, axis=1)
    return jnp.where(some, along * sqrt(divide(n - 1, size)), 0)


def volatility_factors(variables: Variables) -> Array:
    """f for rows that are large or small in many columns at once: E[x²y²]/(1 + 2ρ²).

    Its excess over 1 is averaged over all pairs, and counts as far as it is beyond chance.
    """
    z, seen = standardized(variables)
    gram, squares = own_products(z, exactly=False), z * z
    varies = diagonal_of(gram) > 0
    n = count_pairs(seen, seen).astype(z.dtype)
    n = with_diagonal(jnp.where(varies[:, None] & varies[None, :], n, 0), 0)
    # These are sums over a column's partners and their shared rows.
    sizes = mm(jnp.ones_like(z[:, 0]), squares)
    fourth = mm(squares * (sizes[None, :] - squares), jnp.ones_like(sizes))
    rows, products, partners = jnp.sum(jnp.stack([n, divide(gram**2, n), jnp.sign(n)]), axis=2)
    f = jnp.ones((), z.dtype)
    for _ in range(3):  # r² exceeds ρ² by f/n.
        expected = rows + 2 * jnp.maximum(products - f * partners, 0)
        f = clip(divide(total(fourth), total(expected)), 1, jnp.inf)
    # In normal rows x²y² has a variance of 4 in each pair. Correlated columns also share the
    # kurtosis of their factor, whose variance is 24.
    shared = (1 - divide(total(rows), total(expected), 1.0)) / 2
    chance = sqrt(divide(8 + 24 * shared**2 * total(partners), total(rows)))
    beyond_chance = clip(divide(f - 1, chance) - 1, 0, 1)
    own = clip(divide(fourth, expected) - 1, 0, jnp.inf)
    excess = divide(own[:, None] * own[None, :], f - 1)
    return 1 + beyond_chance * excess


def repeat_factor(z: Array, seen: Array) -> Array:
    """f of a correlation that counts repeated rows as often as they occur."""
    times = jnp.where(seen.any(axis=0), occurrences(z, seen), 0).astype(z.dtype)
    return divide(inner(times, times), total(times), 1.0)


def row_factors(variables: Variables, dependence: Array | str, w: Array | None = None) -> Array:
    """The (p, p) matrix f of the order of the rows or, if that is more, of their groups."""
    z, seen = standardized(variables)

    def serial() -> Array:
        return serial_factors(z, seen, w)

    if isinstance(dependence, str) and dependence == SERIAL:
        return serial()
    f = if_ordered(z, seen, serial, jnp.ones((len(z), len(z)), z.dtype))
    if isinstance(dependence, str):
        return f
    a = _of_groups(z, seen, dependence)
    return jnp.maximum(f, 1 + a[:, None] * a[None, :])


def pair_factors(x: Array, dependence: Dependence, w: Array | None = None) -> Array | None:
    """The same with repeated rows, for an intensity; None for independent rows.

    An intensity is made of fourth moments, which hold the volatility already.
    """
    if dependence is None or not is_found(dependence):
        given = isinstance(dependence, Array)
        return jnp.broadcast_to(jnp.asarray(dependence), (x.shape[1],) * 2) if given else None
    variables = shift_variables(x)
    copies = repeat_factor(variables.z, variables.seen)
    return jnp.maximum(row_factors(variables, dependence, w), copies)


def factors(data: Standardized, gram: Array, dependence: Dependence) -> Factors | None:
    """Check ``dependence``, and work it out for complete data and their smaller Gram matrix."""
    if not is_found(dependence):
        return given_factors(dependence, len(data.sd))
    given_dependence(dependence, *data.z.shape)
    used = data.w > 0
    z, seen = data.z.T, jnp.broadcast_to(used[None, :], data.z.T.shape)

    def serial() -> tuple[Array, Array]:
        return mean_factors(data, gram)

    if isinstance(dependence, str) and dependence == SERIAL:
        return Factors(*serial(), serial=True)
    mean, own = if_ordered(z, seen, serial, (jnp.ones((), z.dtype), jnp.ones_like(data.sd)))
    if isinstance(dependence, Array):
        a, columns = _of_groups(z, seen, dependence), jnp.sum(data.sd > 0, dtype=z.dtype)
        between = divide(total(a) ** 2 - inner(a, a), columns * (columns - 1))
        mean, own = jnp.maximum(mean, 1 + between), jnp.maximum(own, 1 + a * a)
    copies = repeat_factor(z, seen)
    return Factors(jnp.maximum(mean, copies), jnp.maximum(own, copies))


def given_factors(dependence: Dependence, p: int) -> Factors | None:
    """The same without the rows, as for a running state."""
    if is_found(dependence):
        raise ValueError(NEEDS_ROWS)
    f = given_dependence(dependence, 0, p)
    if not isinstance(f, Array):
        return None
    if not f.ndim:
        return Factors(f, f)
    excess = jnp.sum(with_diagonal(f - 1, 0)) / max(f.size - len(f), 1)
    return Factors(1 + excess, diagonal_of(f))


def effective_counts(n: Array, f: Array | None) -> Array:
    """The independent rows that n rows are worth."""
    return n if f is None else jnp.where(n > 1, 1 + (n - 1) / f, n)
