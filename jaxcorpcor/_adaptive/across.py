"""CorShrink with one prior per pair of variables, learnt across many matrices."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core.axes import axes
from .._core.compiled import Data, Number, compiled
from .._core.device.backend import map_items
from .._core.inputs import check_shape
from .._core.limits import pair_indices
from .._core.requirements import is_symmetric, require
from .._core.results import public_result
from .._linalg.triangle import pack, unpack
from .families import Prior
from .repair import check_floor, repaired
from .shrink import CorShrinkVector, check_settings, check_values, shrink


def _shrunk(triangles: dict[str, Array], gene: Array) -> Array:
    """The shrunk correlations of one gene, which are rebuilt rather than stored."""
    z_mean, kept = (jnp.take(triangles[name], gene, axis=-1) for name in ("z_mean", "kept"))
    empirical = jnp.take(triangles["empirical"], gene, axis=-2)
    return jnp.where(kept, empirical, jnp.tanh(z_mean))


@public_result
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CorShrinkAcross:
    """The result of :func:`corshrink_across`, like a :class:`CorShrinkMatrix` for every gene.

    Its matrices have the shape (genes, p, p). To halve the memory, all but ``cor`` are kept as
    triangles, and are unfolded when you read them.

    Attributes:
        cor: The estimates.
        prior: One prior per pair, so that ``prior.null_mass`` is (p, p), with 0 on the diagonal.
        loglik: The log-likelihood of each pair, of shape (p, p).
        converged: For each gene, whether every prior and that gene's repair converged.
        steps: For each gene, the steps of the slowest prior and of that gene's repair together.
        min_eigenvalue: No eigenvalue of any gene is below this. It is None with ``repair=False``.
    """

    cor: Array
    prior: Prior
    loglik: Array
    converged: Array
    steps: Array
    min_eigenvalue: Array | None
    _triangles: dict[str, Array] = dataclasses.field(repr=False)

    def _unfold(self, name: str, diagonal: float = 0) -> Array:
        # Each is kept as it was made, the inputs by gene and the rest by pair, to spare a copy.
        triangles = jnp.asarray(self._triangles[name])
        triangles = triangles if name in ("empirical", "n") else triangles.mT
        return jnp.broadcast_to(unpack(triangles, self.cor.shape[-1], diagonal), self.cor.shape)

    @property
    def cor_before_pd(self) -> Array:
        """The shrunk correlations before the repair."""
        genes = jnp.arange(self.cor.shape[-3])
        shrunk = jax.vmap(_shrunk, (None, 0), -2)(self._triangles, genes)
        return unpack(shrunk, self.cor.shape[-1], 1)

    @property
    def empirical(self) -> Array:
        """The correlations before shrinkage."""
        return self._unfold("empirical", 1)

    @property
    def n(self) -> Array | None:
        """The observations behind each pair, with 0 on the diagonal; None if not given."""
        return self._unfold("n") if "n" in self._triangles else None

    @property
    def z_mean(self) -> Array:
        """The posterior mean of z."""
        return self._unfold("z_mean")

    @property
    def z_sd(self) -> Array:
        """The posterior standard deviation of z."""
        return self._unfold("z_sd")

    @property
    def lfdr(self) -> Array:
        """The local false discovery rate."""
        return self._unfold("lfdr")

    @property
    def lfsr(self) -> Array:
        """The local false sign rate."""
        return self._unfold("lfsr")


def _by_pair(name: str, value: Any, shape: tuple[int, ...]) -> Any:
    """(genes, pairs), or (1, pairs) if all genes share the value."""
    if not isinstance(value, Array):
        return value
    check_shape(name, value, (), shape[1:], shape)
    value = value if value.ndim == 3 else jnp.broadcast_to(value, (1, *shape[1:]))
    symmetric, triangles = map_items(
        lambda m: (is_symmetric(m), pack(m)), value, 10 * value[0].size
    )
    require(symmetric, f"{name} is not symmetric in its last two axes.")
    return triangles


@axes(across=True, converged="g", steps="g")
@compiled
def corshrink_across(
    r: Data,
    n: Number | None = None,
    *,
    se: Number | str | None = None,
    prior: str | Prior = "unimodal",
    mode: Number | str = 0.0,
    min_eigenvalue: Number | str | None = None,
    repair: bool = True,
    null_weight: Number = 10.0,
    clip: Number = 0.99,
    max_steps: int = 200,
) -> CorShrinkAcross:
    """CorShrink with one prior for each pair of tissues, fitted to that pair in all genes.

    This is the paper's tissue-pair-based shrinkage. The model is that of :func:`corshrink_data`,
    with the genes in place of the pairs. On real genes :func:`pooled_cor` is more accurate.

    Args:
        r: Sample correlations of shape (genes, p, p), with NaN where they are unknown.
        n: As in :func:`corshrink_matrix`: a number, a (p, p) matrix, or an array like ``r``.
        se: As in :func:`corshrink_matrix`, with any numbers in one of those shapes.
        prior: A family, as in :func:`corshrink_data`, or the ``prior`` of an earlier result.
        mode: As in :func:`corshrink_data`.
        min_eigenvalue: As in :func:`corshrink_data`.
        repair: As in :func:`corshrink_data`.
        null_weight: As in :func:`corshrink_vector`.
        clip: As in :func:`corshrink_data`.
        max_steps: As in :func:`corshrink_data`.

    Returns:
        A :class:`CorShrinkAcross`.

    Example:
        >>> x = jax.random.normal(jax.random.key(0), (100, 20, 3))
        >>> result = jc.corshrink_across(jax.vmap(jc.cor)(x), 20)
        >>> result.cor.shape, result.prior.null_mass.shape
        ((100, 3, 3), (3, 3))
    """
    if r.ndim != 3 or r.shape[1] != r.shape[2] or r.shape[1] < 2 or len(r) == 0:
        raise ValueError(
            f"r must have shape (genes, p, p) with p ≥ 2 but has shape {r.shape}. "
            "For one matrix use corshrink_matrix."
        )
    genes, p, _ = r.shape
    floor = check_floor(r[0], repair, min_eigenvalue)
    settings = check_settings(
        prior,
        mode,
        null_weight,
        clip,
        max_steps,
        triangle=False,
        widened=se is None,
        prior_shape=(p, p),
    )
    values: Any = [_by_pair(*named, r.shape) for named in (("r", r), ("n", n), ("se", se))]
    check_values(*values)
    rows, columns = pair_indices(p, 1)
    priors = jax.tree.map(lambda leaf: leaf[rows, columns], settings.prior)

    among = len(rows) if se is None and settings.prior is None else 0

    def shrink_pair(pair: tuple[Array, Prior | None]) -> CorShrinkVector:
        r, n, se = (v[:, pair[0]] if isinstance(v, Array) else v for v in values)
        result = shrink(r, n, se, settings._replace(prior=pair[1]), among)
        # In place of the values, only whether a standard error of 0 kept them.
        return result._replace(cor=(result.cor == r) & (result.z_sd == 0))

    pairs = map_items(shrink_pair, (jnp.arange(len(rows)), priors), 100 * genes)
    triangles = {k: getattr(pairs, k) for k in ("z_mean", "z_sd", "lfdr", "lfsr")}
    triangles |= {"kept": pairs.cor, "empirical": values[0]} | (
        {} if n is None else {"n": values[1]}
    )

    def finish(gene: Array) -> tuple[Any, Array | None]:
        m = unpack(_shrunk(triangles, gene), p, 1)
        if floor is None:
            return (m, jnp.array(True), jnp.int32(0)), None
        z_sd, empirical = pairs.z_sd[:, gene], values[0][gene]
        return repaired(m, unpack(z_sd, p, 0), unpack(empirical, p, 1), floor, max_steps)

    def as_matrix(leaf: Array) -> Array:
        return jnp.moveaxis(unpack(jnp.moveaxis(leaf, 0, -1), p, 0), (-2, -1), (0, 1))

    (cor, converged, steps), lowest = map_items(finish, jnp.arange(genes), 10 * p * p)
    # Besides the check, this orders the marking of bad values after the repair, so that XLA can
    # do it in place rather than on copies of the triangles.
    require(jnp.isfinite(cor[:, 0, 1]), "The estimate is not finite. Check r, n, se and prior.")
    return CorShrinkAcross(
        cor=cor,
        prior=jax.tree.map(as_matrix, pairs.prior),
        loglik=as_matrix(pairs.loglik),
        converged=converged & pairs.converged.all(),
        steps=steps + pairs.steps.max(),
        min_eigenvalue=None if lowest is None else jnp.min(lowest),
        _triangles=triangles,
    )
