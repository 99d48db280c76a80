"""CorShrink for data, for a correlation matrix and for a vector (Dey and Stephens 2018)."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from .._core.axes import axes
from .._core.compiled import Data, Grouping, Number, Sample, compiled_with
from .._core.device.reductions import count
from .._core.inputs import check_dataset, check_matrix, check_shape
from .._core.numerics import with_diagonal
from .._core.requirements import require_symmetric
from .._core.results import public_result
from .._linalg.triangle import pack, unpack
from .._sample.dependence import AUTO, effective_counts
from .._sample.stats import as_columns, between_columns
from .._sample.worth import adjusted_uses, prepare_tables
from .errors import normal_error, permutation_errors
from .families import Prior
from .repair import Floor, check_floor, repaired
from .shrink import CorShrinkVector, check_errors, check_settings, check_values, shrink

PERMUTATION = "permutation"


@public_result
class CorShrinkMatrix(NamedTuple):
    """The result of :func:`corshrink_data` and :func:`corshrink_matrix`.

    Its matrices have the shape (p, p), or (p, q) for two tables. For one table the four posterior
    summaries have 0 on the diagonal.

    Attributes:
        cor: The estimate, which is ``cor_before_pd`` made positive definite.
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
        min_eigenvalue: No eigenvalue of ``cor`` is below this. It is None if there is no repair.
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


def _pairs(name: str, value: Any, p: int, y: Array | None = None) -> Any:
    """A scalar or a matrix as one value per pair. Without a second table it is symmetric."""
    if not isinstance(value, Array):
        return value
    shape = p, p if y is None else y.shape[1]
    check_shape(name, value, (), shape)
    value = jnp.broadcast_to(value, shape)
    return pack(require_symmetric(name, with_diagonal(value, 0))) if y is None else value.ravel()


def _as_null(pairs: CorShrinkVector, null: Array) -> CorShrinkVector:
    """The same result, with some pairs known to be uncorrelated."""
    values = {"cor": 0, "z_mean": 0, "z_sd": 0, "lfdr": 1, "lfsr": 1}
    fields: dict[str, Any] = {k: jnp.where(null, v, getattr(pairs, k)) for k, v in values.items()}
    return pairs._replace(**fields)


def _as_matrix(
    pairs: CorShrinkVector,
    matrix: Callable[[Array, float], Array],
    r: Array,
    n: Array | None,
    floor: Floor,
    max_steps: int,
) -> CorShrinkMatrix:
    result = unrepaired = matrix(pairs.cor, 1)
    converged, steps, z_sd, lowest = pairs.converged, pairs.steps, matrix(pairs.z_sd, 0), None
    if floor is not None:
        repair, lowest = repaired(unrepaired, z_sd, r, floor, max_steps)
        result, converged, steps = repair.cor, converged & repair.converged, steps + repair.steps
    return CorShrinkMatrix(
        cor=result,
        prior=pairs.prior,
        z_mean=matrix(pairs.z_mean, 0),
        z_sd=z_sd,
        lfdr=matrix(pairs.lfdr, 0),
        lfsr=matrix(pairs.lfsr, 0),
        loglik=pairs.loglik,
        converged=converged,
        steps=steps,
        cor_before_pd=unrepaired,
        empirical=r,
        n=None if n is None else jnp.broadcast_to(n, r.shape),
        min_eigenvalue=lowest,
    )


@axes(between_columns)
@compiled_with(quickly=True, autotuned=True, uses=adjusted_uses)
def corshrink_data(
    x: Sample,
    y: Sample | None = None,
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
    dependence: Grouping | str | None = None,
    covariates: Sample | None = None,
) -> CorShrinkMatrix:
    """Empirical Bayes shrinkage of the correlations of data with missing cells (CorShrink).

    This is the method of Dey and Stephens (2018). Each pair's correlation r, from the n rows that
    it shares, is a noisy measure of a true value θ::

        atanh(r) ~ N(θ, se²),    θ ~ prior

    One prior is fitted to all pairs, and each pair gets tanh of its posterior mean. So the pairs
    with few shared rows shrink most. A pair with too few, or without a correlation, gets the
    prior's mean. A column whose three or more values are all equal is uncorrelated with the rest,
    and so is an empty one if the matrix needs repair.

    By default the errors allow for skewed or tied values and for dependent rows, and the estimate
    is safe to invert. ``se="normal", min_eigenvalue=0`` is the paper's estimator, and equals R's.

    Args:
        x: Data of shape (n, p), with NaN for missing cells.
        y: A second table of shape (n, q), or a vector. The columns of ``x`` are then paired with
            those of ``y``, and the (p, q) estimate needs no repair.
        prior: The family of the prior: ``"unimodal"``, ``"symmetric"``, ``"positive"``,
            ``"negative"``, ``"normal"`` or ``"nonparametric"``. A fitted :class:`Prior` is used as
            it is.
        method: ``"pearson"``, ``"spearman"`` or ``"kendall"``.
        mode: The centre of the prior, on the scale of atanh(r). ``"estimate"`` finds it, at some
            200 times the cost.
        se: The default, ``"permutation"``, widens each pair's error to what permutations of its own
            values allow, and leaves out pairs with n ≤ 3. ``"normal"`` is the paper's se² =
            1/(n - 1) + 2/(n - 1)², which holds for ten or more normal, independent rows. You may
            also give the standard errors of atanh(r), as a number or a (p, p) matrix. An error of 0
            keeps the observed value, and NaN or infinity ignores it.
        min_eigenvalue: The default, ``"auto"``, raises the eigenvalues that the estimate's own
            noise could have made small. A number gives the :func:`nearest_correlation` that has no
            eigenvalue below it.
        repair: Whether to make the estimate positive definite at all.
        null_weight: The fit favours the prior's point mass as ``null_weight - 1`` more
            observations of it would, where both triangles of the matrix count as observations.
        clip: Correlations are clipped to ±clip before atanh.
        max_steps: The most steps that each solver may take.
        dependence: ``"auto"`` counts repeated rows once, and finds the factor f by which the order
            and the volatility of the rows raise a correlation's variance. It is the default, unless
            ``se`` is ``"normal"`` or numbers. ``"serial"`` takes the order for granted, and a
            vector of n labels adds groups of related rows. You may also give f, as a number or a
            (p, p) matrix; 1 means independent rows. A pair's n rows count as 1 + (n - 1)/f.
        covariates: An array of shape (n, k) or (n,), which is removed as by :func:`residualize`.
            The errors allow for the degrees of freedom that this costs. Spearman's correlation is
            then that of the ranks of the residuals, adjusted once more; Kendall's is refused.

    Returns:
        A :class:`CorShrinkMatrix`.

    Example:
        >>> genes = jc.simulate.gtex_genes(jax.random.key(0), 1)
        >>> result = jc.corshrink_data(genes.x[0])
        >>> result.cor.shape, bool(result.converged)
        ((53, 53), True)
    """
    check_dataset("x", x[:, None] if x.ndim == 1 and y is not None else x, min_rows=3)
    (x, y), same = as_columns(x, y), y is None
    if not same and min_eigenvalue is not None:
        raise ValueError(
            "The correlations between x and y have no eigenvalues. Omit min_eigenvalue."
        )
    floor = check_floor(x.T, repair and same, min_eigenvalue)
    errors = _pairs("se", PERMUTATION if se is None else se, x.shape[1], y)
    check_errors(errors, PERMUTATION)
    given = isinstance(errors, Array)
    permuted = not given and errors == PERMUTATION
    most = None if given else len(x)
    settings = check_settings(
        prior, mode, null_weight, clip, max_steps, triangle=same, widened=permuted, rows=most
    )
    dependence = AUTO if dependence is None and permuted else dependence
    data = prepare_tables(x, y, method, dependence, covariates)
    method, f, flat = data.method, data.f, data.flat

    r, n, *null = data.permutations() if permuted else data.correlations()
    rows = flat(effective_counts(n, f))
    if permuted:
        errors = permutation_errors(flat(r), flat(n), rows, null[0], method, settings.clip)
    elif not given:
        errors = normal_error(rows, method)
    elif f is not None:
        errors = errors * jnp.sqrt(flat(f))
    a, b = (jnp.all(v.z == 0, axis=1) & (count(v.seen, axis=1) > 2) for v in data.sides())
    constant = a[:, None] | b[None, :]
    pairs = _as_null(shrink(flat(r), rows, errors, settings), flat(constant))
    result = _as_matrix(pairs, data.matrix, r, n, floor, max_steps)
    # The repair leaves those zeros in place, but for rounding.
    cor = jnp.where(constant, 0, result.cor)
    return result._replace(cor=with_diagonal(cor, 1) if same else cor)


@compiled_with(quickly=True, autotuned=True)
def corshrink_matrix(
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
) -> CorShrinkMatrix:
    """CorShrink of a correlation matrix that you already have.

    As in :func:`corshrink_data`, atanh(r) ~ N(θ, se²), and each pair gets tanh of the posterior
    mean of θ under one fitted prior.

    Args:
        r: A symmetric matrix of correlations, with NaN where they are unknown.
        n: The number of normal, independent rows behind each entry, as a number or a (p, p) matrix.
            For any other data ``x``, pass ``pair_counts(x, dependence="auto")``.
        se: By default the errors follow from the exact distribution of r in ``n`` rows.
            ``"normal"`` is the paper's formula. You may also give standard errors of atanh(r), as
            in :func:`corshrink_data`, and then need no ``n``.
        prior: As in :func:`corshrink_data`.
        mode: As in :func:`corshrink_data`.
        min_eigenvalue: As in :func:`corshrink_data`.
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
    floor = check_floor(r, repair, min_eigenvalue)
    settings = check_settings(
        prior, mode, null_weight, clip, max_steps, triangle=True, widened=se is None
    )
    r = require_symmetric("r", r)
    values = pack(r), _pairs("n", n, len(r)), _pairs("se", se, len(r))
    check_values(*values)
    pairs = shrink(*values, settings)
    return _as_matrix(pairs, lambda v, own: unpack(v, len(r), own), r, n, floor, max_steps)


@compiled_with(quickly=True, autotuned=True)
def corshrink_vector(
    r: Data,
    n: Number | None = None,
    *,
    se: Number | str | None = None,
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
        n: As in :func:`corshrink_matrix`, but a number or a vector.
        se: As in :func:`corshrink_matrix`, but any numbers are one number or a vector.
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
        if isinstance(value, Array):
            check_shape(name, value, (), r.shape)
    check_values(r, n, se)
    return shrink(
        r,
        n,
        se,
        check_settings(
            prior, mode, null_weight, clip, max_steps, triangle=False, widened=se is None
        ),
    )
