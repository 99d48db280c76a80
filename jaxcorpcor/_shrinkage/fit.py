"""A shrinkage fit, and everything that is read from it."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core.compiled import Data, Number, Sample, compiled, compiled_with
from .._core.inputs import check_count, choose
from .._core.numerics import (
    add_diagonal,
    as_correlation,
    clip_rounding,
    quantile,
    rescale,
    sqrt,
    with_diagonal,
)
from .._core.requirements import require, require_finite, require_no_infinity
from .._core.results import public_result
from .._linalg.definite import check_exponent
from .._linalg.marginal import marginal_log_density
from .._sample.moments import standardize
from . import power as powers
from .em.fit import fit_incomplete
from .intensity import (
    Estimates,
    correlation_intensity,
    given_intensity,
    is_wide,
    row_scale,
    small_gram,
    variance_intensity,
    variance_noise,
)


@public_result
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ShrinkageFit:
    """The shrinkage estimate Σ* = diag(√var) R* diag(√var), as a pytree of O(np) memory.

    Made by :func:`shrinkage_fit`. When p > n only the methods that return a p x p matrix build one.

    Attributes:
        lam: The intensity λ in R* = (1 - λ) R + λ I.
        lam_var: The intensity with which the variances were shrunk to their median.
        mean: The column means.
        var: The shrunk variances.
        converged: Whether EM converged; true for complete data.
        steps: The number of EM steps; 0 for complete data.
    """

    lam: Array
    lam_var: Array
    mean: Array
    var: Array
    converged: Array
    steps: Array
    _sample_var: Array = dataclasses.field(repr=False)
    _factored: powers.Factored = dataclasses.field(repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_factored": tuple(self._factored)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _factored=powers.Factored(*state["_factored"]))

    def _require_converged(self) -> None:
        if self.lam.ndim:
            raise ValueError(
                f"This is a batch of fits, of shape {self.lam.shape}. Map the method over it, "
                "as in jax.vmap(lambda fit: fit.cor())(fits)."
            )
        require(
            self.converged,
            "The fit failed: it was made from bad values, or EM did not converge. "
            "Check the data, or pass a larger lam.",
        )

    @property
    def _r(self) -> powers.Factored:
        self._require_converged()
        return self._factored

    def _apply(self, y: Array, alpha: Array) -> Array:
        r = self._r
        return powers.refined(r, y, powers.power(r, alpha).apply(y), alpha)

    def _power_of_rows(self, z: Array, u: Array, alpha: float) -> Array:
        return powers.power_of_rows(self._r, z, u, jnp.asarray(alpha, z.dtype))

    def _reciprocal_sd(self) -> Array:
        require(
            self.var > 0,
            "A shrunk variance is 0, so the covariance has no inverse. Drop the constant "
            "columns, or pass lam_var > 0 if most columns vary.",
        )
        return 1 / jnp.sqrt(self.var)

    def _as_columns(self, y: Array) -> Array:
        p = self.var.shape[-1]
        if y.ndim not in (1, 2) or len(y) != p:
            raise ValueError(f"y must have shape ({p},) or ({p}, k) but has shape {y.shape}.")
        require_finite("y", y)
        return y.reshape(p, -1)

    def _standardized(self, x: Array, *, allow_missing: bool = False) -> Array:
        """New rows, standardised, one per column."""
        p = self.var.shape[-1]
        if x.ndim not in (1, 2) or x.shape[-1] != p:
            raise ValueError(f"x must have shape ({p},) or (k, {p}) but has shape {x.shape}.")
        require_no_infinity("x", x)
        x = x.reshape(-1, p).T
        missing = jnp.isnan(x)
        if not allow_missing:
            require(~missing, "x contains NaN. Only log_prob(x, missing='marginalize') takes it.")
        deviation = jnp.where(missing, 0, x - self.mean[:, None])
        require(~jnp.isnan(deviation), "x has a value in a column that the fit never observed.")
        return deviation * self._reciprocal_sd()[:, None]

    @compiled
    def cor(self) -> Array:
        """R*, of shape (p, p)."""
        return powers.correlation(self._r)

    @compiled
    def cov(self) -> Array:
        """Σ*, of shape (p, p)."""
        return with_diagonal(rescale(self.cor(), sqrt(self.var)), self.var)

    @compiled
    def invcor(self) -> Array:
        """R*⁻¹; the pseudo-inverse when λ = 0."""
        return powers.inverse(self._r).power.dense()

    @compiled
    def invcov(self) -> Array:
        """Σ*⁻¹."""
        return powers.inverse(self._r).power.dense(self._reciprocal_sd())

    @compiled
    def pcor(self) -> Array:
        """Partial correlations: the correlation of each pair given all other variables."""
        inverse = powers.inverse(self._r).power
        return with_diagonal(clip_rounding(-inverse.dense(1 / jnp.sqrt(inverse.diagonal()))), 1)

    @compiled
    def spv(self) -> Array:
        """Standardised partial variances, 1 / diag(R*⁻¹)."""
        return 1 / powers.inverse(self._r).power.diagonal()

    @compiled
    def pvar(self) -> Array:
        """Partial variances: the variance of each variable given all others."""
        return self.spv() * self.var

    @compiled
    def power(self, alpha: Number) -> Array:
        """R*^α, of shape (p, p). When λ = 0 it is taken over the non-zero eigenvalues."""
        check_exponent(alpha)
        return powers.power(self._r, alpha).dense()

    @compiled_with(like="y")
    def apply_power(self, y: Data, alpha: Number) -> Array:
        """R*^α y, for ``y`` of shape (p,) or (p, k)."""
        check_exponent(alpha)
        return self._apply(self._as_columns(y), alpha).reshape(y.shape)

    @compiled_with(like="y")
    def solve(self, y: Data) -> Array:
        """Σ*⁻¹ y, for ``y`` of shape (p,) or (p, k)."""
        r, scale = self._r, self._reciprocal_sd()[:, None]
        scaled = scale * self._as_columns(y)
        solved = powers.refined(r, scaled, powers.inverse(r).power.apply(scaled), -1.0)
        return (scale * solved).reshape(y.shape)

    @compiled
    def logdet(self) -> Array:
        """log det Σ*; -inf if it is singular."""
        return powers.inverse(self._r).logdet + jnp.sum(jnp.log(self.var))

    @compiled_with(like="x")
    def whiten(self, x: Sample) -> Array:
        """R*^(-1/2) applied to the standardised rows of ``x``, of shape (p,) or (k, p)."""
        alpha = jnp.asarray(-0.5, self.lam.dtype)
        return self._apply(self._standardized(x), alpha).T.reshape(x.shape)

    @compiled_with(like="x")
    def mahalanobis(self, x: Sample) -> Array:
        """The squared Mahalanobis distance of each row of ``x`` from the mean."""
        r = self._r
        squares = powers.quadratic_form(r, powers.inverse(r), self._standardized(x))
        return squares.reshape(x.shape[:-1])

    @compiled_with(like="x")
    def log_prob(self, x: Sample, *, missing: str = "error") -> Array:
        """The log-density of each row of ``x`` under N(mean, Σ*).

        With ``missing="marginalize"`` a row may hold NaN and gets the density of its observed
        cells; that route builds the p x p matrix.
        """
        r = self._r
        marginalize = choose("missing", missing, ("error", "marginalize")) == "marginalize"
        z = self._standardized(x, allow_missing=marginalize)
        inverse = powers.inverse(r)
        require(
            inverse.logdet > -jnp.inf,
            "The covariance is singular, so it has no density. Fit with lam > 0.",
        )
        log_var = jnp.log(self.var)
        if marginalize:
            seen = ~jnp.isnan(x).reshape(z.T.shape)
            density = marginal_log_density(self.cor().astype(z.dtype), z.T, seen)
            density = density - jnp.sum(jnp.where(seen, log_var[None, :], 0), axis=1) / 2
        else:
            constant = inverse.logdet + jnp.sum(log_var) + len(z) * math.log(2 * math.pi)
            density = -(powers.quadratic_form(r, inverse, z) + constant) / 2
        return density.reshape(x.shape[:-1])

    @compiled
    def sample(self, key: Array, n: int) -> Array:
        """``n`` rows drawn from N(mean, Σ*). ``n`` is static."""
        check_count("n", n, 0)
        root = powers.power(self._r, jnp.asarray(0.5, self.lam.dtype))
        noise = jax.random.normal(key, (len(self.var), n), self.var.dtype)
        return (self.mean[:, None] + sqrt(self.var)[:, None] * root.apply(noise)).T


def _fit_complete(x: Array, lam: Array | None, w: Array | None, min_rows: int) -> Estimates:
    data = standardize(x, w, min_rows=min_rows)
    gram = small_gram(data)
    lam = correlation_intensity(data, gram) if lam is None else lam
    if is_wide(data):
        core = add_diagonal((1 - lam) * gram.matrix, lam)
        factored = powers.Factored(lam, core, data.z, row_scale(data), data.sd > 0)
    else:
        factored = powers.Factored(lam, as_correlation((1 - lam) * gram.matrix))
    return Estimates(
        factored=factored,
        mean=data.mean,
        sd=data.sd,
        variance_noise=variance_noise(data),
        column_weight=jnp.ones_like(data.sd),
        converged=jnp.array(True),
        steps=jnp.int32(0),
    )


@compiled
def shrinkage_fit(
    x: Sample,
    *,
    lam: Number | None = None,
    lam_var: Number | None = None,
    w: Number | None = None,
    missing: str = "error",
) -> ShrinkageFit:
    """Shrink correlations towards 0 and variances towards their median.

    R* = (1 - λ) R + λ I and v* = (1 - λ_var) v + λ_var median(v), as in Schäfer and Strimmer
    (2005) and Opgen-Rhein and Strimmer (2007).

    Args:
        x: Data of shape (n, p). A constant column is uncorrelated with the rest.
        lam: λ, clipped to [0, 1]. By default it is estimated, which needs n ≥ 3.
        lam_var: λ_var, likewise.
        w: One non-negative weight per row. A row of weight 0 is ignored whatever it holds.
        missing: ``"error"`` refuses NaN. ``"em"`` treats it as missing at random and fits by
            penalised EM, holding a p x p matrix; on complete data the result is the same.

    >>> x = jax.random.normal(jax.random.key(0), (10, 1000))
    >>> fit = jc.shrinkage_fit(x)
    >>> fit.whiten(x).shape, fit.log_prob(x).shape
    ((10, 1000), (10,))
    """
    use_em = choose("missing", missing, ("error", "em")) == "em"
    min_rows = 3 if lam is None or lam_var is None else 2
    lam = None if lam is None else given_intensity("lam", lam)
    e = (fit_incomplete if use_em else _fit_complete)(x, lam, w, min_rows)
    var = e.sd**2
    if lam_var is None:
        lam_var = variance_intensity(e.sd, e.variance_noise, e.column_weight)
    else:
        lam_var = given_intensity("lam_var", lam_var)
    # A column with fewer than two values has no variance of its own, and takes the target.
    known = e.column_weight > 0
    target = quantile(e.sd, 0.5, known, jnp.square)
    shrunk = jnp.where(known, (1 - lam_var) * var + lam_var * target, target)
    return ShrinkageFit(
        e.factored.lam, lam_var, e.mean, shrunk, e.converged, e.steps, var, e.factored
    )
