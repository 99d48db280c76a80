"""CorShrink for data, for a correlation matrix and for a vector (Dey and Stephens 2018)."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core import limits
from .._core.compiled import Data, Number, Sample, Use, compiled_with
from .._core.inputs import check_dataset, check_matrix, check_shape, choose
from .._core.numerics import add_diagonal, with_diagonal
from .._core.requirements import caution, require_no_infinity, require_symmetric
from .._core.results import public_result
from .._linalg.nearest import eigenvalue_floor, nearest_unchecked
from .._linalg.triangle import pack, unpack
from .._sample.dependence import (
    LOOKS_SERIAL,
    effective_counts,
    given_dependence,
    looks_serial,
    pair_factors,
)
from .._sample.folds import folds_for
from .._sample.permutation import permutations
from .._sample.ranks import ranks
from .._sample.stats import METHODS, method_uses, pairwise_cor, with_constant_column
from .errors import normal_error, permutation_errors
from .families import DEFAULT_SCALES, Prior, scales_for_rows
from .floor import choose_floor
from .shrink import CorShrinkVector, Settings, check_errors, check_settings, check_values, shrink


@public_result
class CorShrinkMatrix(NamedTuple):
    """The result of :func:`corshrink_data` and :func:`corshrink_matrix`.

    Its matrices have the shape (p, p). The four posterior summaries have 0 on the diagonal.

    Attributes:
        cor: The estimate, which is the correlation matrix nearest to ``cor_before_pd``.
        prior: The fitted :class:`Prior`.
        z_mean: The posterior mean of z = atanh(correlation).
        z_sd: The posterior standard deviation of z.
        lfdr: The local false discovery rate: the probability that z is exactly the mode.
        lfsr: The local false sign rate: the probability of error in calling z above or below it.
        loglik: The log-likelihood of the informative pairs under the prior, without the penalty.
        converged: Whether every solver reached its tolerance.
        steps: The steps of the mixture solver and of the repair together.
        cor_before_pd: The shrunk correlations, which need not be positive definite.
        empirical: The correlations before shrinkage, with NaN where they are undefined.
        n: The rows behind each pair, or None if only ``se`` was given.
        min_eigenvalue: The eigenvalue floor that was used, or None with ``repair=False``.
    """

    cor: Array
    prior: Prior
    z_mean: Array
    z_sd: Array
    lfdr: Array
    lfsr: Array
    loglik: Array
    converged: Array
    steps: Array
    cor_before_pd: Array
    empirical: Array
    n: Array | None
    min_eigenvalue: Array | None


def check_repair(repair: bool, min_eigenvalue: Array | str | None, p: int) -> None:
    """A floor is only reached by repairing."""
    if repair:
        limits.ITERATED.check("CorShrink, unless repair=False,", p)
    if not repair and min_eigenvalue is not None:
        raise ValueError("min_eigenvalue has no effect with repair=False. Pass only one of them.")


def _pairs(name: str, value: Array | None, p: int) -> Array | None:
    """A scalar or symmetric matrix as one value per pair."""
    if value is None:
        return None
    check_shape(name, value, (), (p, p))
    return pack(require_symmetric(name, with_diagonal(jnp.broadcast_to(value, (p, p)), 0)))


def _as_null(pairs: CorShrinkVector, null: Array) -> CorShrinkVector:
    """The same result, with some pairs known to be uncorrelated."""
    values = {"cor": 0, "z_mean": 0, "z_sd": 0, "lfdr": 1, "lfsr": 1}
    fields: dict[str, Any] = {k: jnp.where(null, v, getattr(pairs, k)) for k, v in values.items()}
    return pairs._replace(**fields)


def _to_repair(m: Array, r: Array, floor: Array) -> Array:
    """An empty column holds only the prior's mean, and gives that up before it moves the others."""
    empty = jnp.all(with_diagonal(jnp.isnan(r), True), axis=0)
    margin = lax.stop_gradient(add_diagonal(m, -floor))
    valid = lax.linalg.cholesky(margin, symmetrize_input=False)[-1, -1] > 0
    return with_diagonal(jnp.where((empty[:, None] | empty[None, :]) & ~valid, 0, m), 1)


def _as_matrix(
    pairs: CorShrinkVector, r: Array, n: Array | None, floor: Array | None, max_steps: int
) -> CorShrinkMatrix:
    p = len(r)
    result = unrepaired = unpack(pairs.cor, p, 1)
    converged, steps = pairs.converged, pairs.steps
    if floor is not None:
        repair = nearest_unchecked(_to_repair(unrepaired, r, floor), floor, max_steps)
        result, converged, steps = repair.cor, converged & repair.converged, steps + repair.steps
    return CorShrinkMatrix(
        cor=result,
        prior=pairs.prior,
        z_mean=unpack(pairs.z_mean, p, 0),
        z_sd=unpack(pairs.z_sd, p, 0),
        lfdr=unpack(pairs.lfdr, p, 0),
        lfsr=unpack(pairs.lfsr, p, 0),
        loglik=pairs.loglik,
        converged=converged,
        steps=steps,
        cor_before_pd=unrepaired,
        empirical=r,
        n=None if n is None else jnp.broadcast_to(n, (p, p)),
        min_eigenvalue=floor,
    )


def _uses(method: Any, min_eigenvalue: Any, **_: Any) -> Use:
    """Choosing a floor needs the values, whatever the method."""
    use = method_uses(method)
    return Use.BOTH if use is Use.ORDER and isinstance(min_eigenvalue, str) else use


@compiled_with(quickly=True, autotuned=True, uses=_uses)
def corshrink_data(
    x: Sample,
    *,
    prior: str | Prior = "unimodal",
    method: str = "pearson",
    mode: Number | str = 0.0,
    se: Number | str | None = None,
    min_eigenvalue: Number | str | None = None,
    repair: bool = True,
    null_weight: Number = 10.0,
    clip: Number = 0.99,
    max_steps: int = 200,
    dependence: Number | str | None = None,
) -> CorShrinkMatrix:
    """Empirical Bayes shrinkage of the correlations of data with missing cells (CorShrink).

    This is the method of Dey and Stephens (2018). Each pair's correlation r, from the n rows that
    it shares, is a noisy measure of a true value θ::

        atanh(r) ~ N(θ, 1/(n - 1) + 2/(n - 1)²),    θ ~ prior

    One prior is fitted to all pairs, and each pair gets tanh of its posterior mean. So the pairs
    with few shared rows shrink most. A pair with n ≤ 2, or without a correlation, gets the prior's
    mean. A column whose three or more values are all equal is uncorrelated with the rest, and so is
    an empty one if the matrix needs repair.

    Args:
        x: Data of shape (n, p), with NaN for missing cells.
        prior: The family of the prior: ``"unimodal"``, ``"symmetric"``, ``"positive"``,
            ``"negative"``, ``"normal"`` or ``"nonparametric"``. A fitted :class:`Prior` is used as
            it is.
        method: ``"pearson"``, ``"spearman"`` or ``"kendall"``.
        mode: The centre of the prior, on the scale of atanh(r). ``"estimate"`` finds it, at some
            200 times the cost.
        se: ``"permutation"`` widens each pair's error to what permutations of its own values
            allow, and leaves out pairs with n ≤ 3. Use it on skewed or mostly tied data, where
            the default finds correlations that are not there. You may also give the standard
            errors of atanh(r), as a number or a (p, p) matrix. An error of 0 keeps the observed
            value, and NaN or infinity ignores it.
        min_eigenvalue: No eigenvalue of the result is below this. The default is tiny, so the
            estimate may be nearly singular. ``"auto"`` chooses a floor by held-out likelihood,
            which makes the estimate safe to invert.
        repair: Whether to finish with :func:`nearest_correlation`.
        null_weight: The fit favours the prior's point mass as ``null_weight - 1`` more
            observations of it would, where both triangles of the matrix count as observations.
        clip: Correlations are clipped to ±clip before atanh.
        max_steps: The most steps that each solver may take.
        dependence: ``"serial"`` for rows in order of time, or a factor f, as in
            :func:`shrinkage_fit`. A pair's n rows then count as 1 + (n - 1)/f, and ``se`` is
            multiplied by √f. Without it, rows that look like a series get a warning.

    Returns:
        A :class:`CorShrinkMatrix`.

    Example:
        >>> genes = jc.simulate.gtex_genes(jax.random.key(0), 1)
        >>> result = jc.corshrink_data(genes.x[0])
        >>> result.cor.shape, bool(result.converged)
        ((53, 53), True)
    """
    check_dataset("x", x, min_rows=3)
    require_no_infinity("x", x)
    check_repair(repair, min_eigenvalue, x.shape[1])
    method = choose("method", method, METHODS, abbreviate=True)
    permuted = isinstance(se, str) and bool(choose("se, if not numbers,", se, ("permutation",)))
    errors = None if isinstance(se, str) else _pairs("se", se, x.shape[1])
    check_errors(errors)
    scales = scales_for_rows(len(x)) if errors is None else DEFAULT_SCALES
    settings = check_settings(
        prior, mode, null_weight, clip, max_steps, triangle=True, scales=scales
    )

    dependence = given_dependence(dependence, x.shape[1])
    series = x if method == "pearson" else ranks(x)
    if dependence is None:
        caution(looks_serial(lax.stop_gradient(series)), LOOKS_SERIAL)
    f = pair_factors(series, dependence)

    def shrunk(
        x: Array, errors: Array | None, settings: Settings, f: Array | None
    ) -> tuple[Any, Array, Array]:
        if permuted:
            r, n, null = permutations(x, method)
            errors = permutation_errors(r, n, null, method, settings.clip)
        else:
            r, n = pairwise_cor(x, None, method)
        worth = pack(effective_counts(n, f))
        if errors is None:
            errors = normal_error(worth, method)
        elif f is not None:
            errors = errors * jnp.sqrt(pack(f))
            errors = jnp.maximum(errors, normal_error(worth, method)) if permuted else errors
        pairs = shrink(pack(r), worth, errors, settings)
        return _as_null(pairs, pack(with_constant_column(r, n))), r, n

    pairs, r, n = shrunk(x, errors, settings, f)
    if isinstance(min_eigenvalue, str):
        choose("min_eigenvalue, if not a number,", min_eigenvalue, ("auto",))
        numbers = (pairs.prior.mode, settings.null_count, settings.clip, settings.prior)
        frozen = (
            lax.stop_gradient(errors),
            Settings(settings.fit, *lax.stop_gradient(numbers)),
            lax.stop_gradient(f),
        )
        folds = folds_for(x, f if isinstance(dependence, str) else None)
        min_eigenvalue = choose_floor(
            x, folds, lambda x: unpack(shrunk(x, *frozen)[0].cor, len(r), 1)
        )
    floor = eigenvalue_floor(r, min_eigenvalue) if repair else None
    result = _as_matrix(pairs, r, n, floor, max_steps)
    # The repair leaves those zeros in place, but for rounding.
    cor = jnp.where(with_constant_column(r, n), 0, result.cor)
    return result._replace(cor=with_diagonal(cor, 1))


@compiled_with(quickly=True, autotuned=True)
def corshrink_matrix(
    r: Data,
    n: Number | None = None,
    *,
    se: Number | None = None,
    prior: str | Prior = "unimodal",
    mode: Number | str = 0.0,
    min_eigenvalue: Number | str | None = None,
    repair: bool = True,
    null_weight: Number = 10.0,
    clip: Number = 0.99,
    max_steps: int = 200,
) -> CorShrinkMatrix:
    """CorShrink of a correlation matrix that you already have.

    As in :func:`corshrink_data`, atanh(r) ~ N(θ, se²), and each pair gets tanh of the posterior
    mean of θ under one fitted prior.

    Args:
        r: A symmetric matrix of correlations, with NaN where they are unknown.
        n: The number of rows behind each entry, as a number or a (p, p) matrix. Give this or
            ``se``.
        se: Standard errors of atanh(r), as a number or a (p, p) matrix, to use in place of those
            from ``n``. An error of 0 keeps the observed value, and NaN or infinity ignores it.
        prior: As in :func:`corshrink_data`.
        mode: As in :func:`corshrink_data`.
        min_eigenvalue: No eigenvalue of the result is below this number. The default is tiny, so
            the estimate may be nearly singular.
        repair: As in :func:`corshrink_data`.
        null_weight: As in :func:`corshrink_data`.
        clip: As in :func:`corshrink_data`.
        max_steps: As in :func:`corshrink_data`.

    Returns:
        A :class:`CorShrinkMatrix`.

    Example:
        >>> r = [[1, 0.6, 0.6], [0.6, 1, 0], [0.6, 0, 1]]
        >>> n = [[0, 500, 5], [500, 0, 500], [5, 500, 0]]
        >>> cor = jc.corshrink_matrix(r, n).cor
        >>> print(cor[0, 1] > 0.55, cor[0, 2] > 0.55)  # five rows are not enough
        True False
    """
    check_matrix("r", r)
    check_repair(repair, min_eigenvalue, len(r))
    settings = check_settings(prior, mode, null_weight, clip, max_steps, triangle=True)
    r = require_symmetric("r", r)
    values = pack(r), _pairs("n", n, len(r)), _pairs("se", se, len(r))
    check_values(*values)
    pairs = shrink(*values, settings)
    floor = eigenvalue_floor(r, min_eigenvalue) if repair else None
    return _as_matrix(pairs, r, n, floor, max_steps)


@compiled_with(quickly=True, autotuned=True)
def corshrink_vector(
    r: Data,
    n: Number | None = None,
    *,
    se: Number | None = None,
    prior: str | Prior = "unimodal",
    mode: Number | str = 0.0,
    null_weight: Number = 10.0,
    clip: Number = 0.99,
    max_steps: int = 200,
) -> CorShrinkVector:
    """CorShrink of any correlation-like values, such as the cosine similarities of words.

    As in :func:`corshrink_data`, atanh(r) ~ N(θ, se²), and each value gets tanh of the posterior
    mean of θ under one fitted prior.

    Args:
        r: A vector of values in [-1, 1], with NaN where they are unknown.
        n: The number of rows behind each value, as a number or a vector. Give this or ``se``.
        se: Standard errors of atanh(r), as a number or a vector, to use in place of those from
            ``n``. An error of 0 keeps the observed value, and NaN or infinity ignores it.
        prior: As in :func:`corshrink_data`.
        mode: As in :func:`corshrink_data`.
        null_weight: The fit favours the prior's point mass as ``null_weight - 1`` more
            observations of it would.
        clip: As in :func:`corshrink_data`.
        max_steps: As in :func:`corshrink_data`.

    Returns:
        A :class:`CorShrinkVector`.

    Example:
        >>> result = jc.corshrink_vector([0.6, 0.6, 0.0, 0.1], [500, 5, 500, 50])
        >>> print(result.cor[:2].round(1))
        [0.6 0.1]
    """
    if r.ndim != 1:
        raise ValueError(
            f"r must be a vector but has shape {r.shape}. Use corshrink_matrix for a matrix, "
            "and jax.vmap or jaxcorpcor.batched for many vectors."
        )
    for name, value in (("n", n), ("se", se)):
        if value is not None:
            check_shape(name, value, (), r.shape)
    check_values(r, n, se)
    return shrink(
        r, n, se, check_settings(prior, mode, null_weight, clip, max_steps, triangle=False)
    )
