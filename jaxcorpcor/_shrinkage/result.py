"""A shrinkage fit, and everything that is read from it."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.axes import COLUMNS, ROWS, axes
from .._core.compiled import Data, Key, Number, Sample, compiled, compiled_with
from .._core.control import rarely
from .._core.inputs import check_count, check_rows, choose
from .._core.numerics import (
    clip_rounding,
    mm,
    rescale,
    sqrt,
    with_diagonal,
)
from .._core.requirements import require, require_finite, require_no_infinity
from .._core.results import public_result
from .._linalg.conditional import Conditional
from .._linalg.definite import check_exponent
from . import gaussian
from . import power as powers
from .gaussian import LowRank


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

    def _regular_inverse(self) -> powers.Inverse:
        inverse = powers.inverse(self._r)
        require(
            inverse.logdet > -jnp.inf,
            "The covariance is singular, so it has no density. Fit with lam > 0.",
        )
        return inverse

    def _power_of_rows(self, z: Array, u: Array, alpha: float) -> Array:
        return powers.power_of_rows(self._r, z, u, jnp.asarray(alpha, z.dtype))

    def _reciprocal_sd(self) -> Array:
        require(
            self.var > 0,
            "A shrunk variance is 0, so the covariance has no inverse. Drop the constant "
            "columns, pass lam_var > 0 if most columns vary, or fit with eps > 0.",
        )
        require(self.var < jnp.inf, "A variance is beyond the dtype's range. Rescale the data.")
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
        check_rows("x", x, p)
        x = x.reshape(-1, p)
        deviation, unobserved = x - self.mean[None, :], jnp.isnan(self.mean)
        if allow_missing:
            missing = jnp.isnan(x)
            x, deviation = (jnp.where(missing, 0, v) for v in (x, deviation))
            unobserved = unobserved & ~missing.all(axis=0)
        size = mm(jnp.full(len(x), 1 / max(len(x), 1), x.dtype), jnp.abs(lax.stop_gradient(x)))
        require_no_infinity("x", size)
        require(
            ~jnp.isnan(size),
            "x contains NaN, which only condition and log_prob(x, missing='marginalize') take.",
        )
        require(~unobserved, "x has a value in a column that the fit never observed.")
        return (deviation * self._reciprocal_sd()[None, :]).T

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
        return powers.dense_power(self._r, alpha)

    @axes(COLUMNS, y=COLUMNS)
    @compiled_with(like="y")
    def apply_power(self, y: Data, alpha: Number) -> Array:
        """R*^α y, for ``y`` of shape (p,) or (p, k)."""
        check_exponent(alpha)
        return powers.apply_power(self._r, self._as_columns(y), alpha).reshape(y.shape)

    @axes(COLUMNS, y=COLUMNS)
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

    @axes(ROWS, x=ROWS)
    @compiled_with(like="x")
    def whiten(self, x: Sample) -> Array:
        """R*^(-1/2) applied to the standardised rows of ``x``, of shape (p,) or (k, p)."""
        return powers.apply_power(self._r, self._standardized(x), -0.5).T.reshape(x.shape)

    def _colored(self, white: Array) -> Array:
        """Rows, from whitened ones in columns."""
        scaled = sqrt(self.var)[:, None] * powers.apply_power(self._r, white, 0.5)
        return (self.mean[:, None] + scaled).T

    @axes(ROWS, z=ROWS)
    @compiled_with(like="z")
    def unwhiten(self, z: Data) -> Array:
        """The rows that :meth:`whiten` takes to ``z``, of shape (p,) or (k, p)."""
        p = self.var.shape[-1]
        check_rows("z", z, p)
        require_finite("z", z)
        return self._colored(z.reshape(-1, p).T).reshape(z.shape)

    @axes("n", x=ROWS)
    @compiled_with(like="x")
    def mahalanobis(self, x: Sample) -> Array:
        """The squared Mahalanobis distance of each row of ``x`` from the mean."""
        r = self._r
        squares = powers.quadratic_form(r, powers.inverse(r), self._standardized(x))
        return squares.reshape(x.shape[:-1])

    @axes("n", x=ROWS)
    @compiled_with(like="x")
    def log_prob(self, x: Sample, *, missing: str = "error") -> Array:
        """The log-density of each row of ``x`` under N(mean, Σ*).

        With ``missing="marginalize"`` a row may hold NaN and gets the density of its observed
        cells, at the cost of a factorisation of size min(n, p) per row.
        """
        r = self._r
        marginalize = choose("missing", missing, ("error", "marginalize")) == "marginalize"
        z = self._standardized(x, allow_missing=marginalize)
        inverse, log_var = self._regular_inverse(), jnp.log(self.var)
        constant = inverse.logdet + jnp.sum(log_var) + len(z) * math.log(2 * math.pi)
        density = -(powers.quadratic_form(r, inverse, z, regular=True) + constant) / 2
        if marginalize:
            seen = ~jnp.isnan(x).reshape(z.T.shape)
            units = jnp.sum(jnp.where(seen, log_var[None, :], 0), axis=1) / 2
            density = rarely(
                ~seen.all(), lambda _: gaussian.given(r, z.T, seen).log_density - units, density
            )
        return density.reshape(x.shape[:-1])

    @axes(ROWS, x=ROWS)
    @compiled_with(like="x")
    def condition(self, x: Sample) -> Conditional:
        """The mean and sd of each NaN in ``x``, (p,) or (k, p), given the rest of its row.

        Each row costs a factorisation of size min(n, p).
        """
        r = self._r
        z = self._standardized(x, allow_missing=True).T
        self._regular_inverse()
        given = gaussian.given(r, z, ~jnp.isnan(x).reshape(z.shape))
        return given.in_units(x, self.mean, jnp.sqrt(self.var))

    @compiled
    def entropy(self) -> Array:
        """The entropy of N(mean, Σ*) in nats; -inf if it is singular."""
        return (self.logdet() + self.var.shape[-1] * math.log(2 * math.pi * math.e)) / 2

    @axes(factor="p-")
    @compiled
    def low_rank(self) -> LowRank:
        """Σ* as a diagonal plus a product, as NumPyro's ``LowRankMultivariateNormal`` takes it."""
        diag, factor = gaussian.low_rank(self._r)
        return LowRank(self.var * diag, sqrt(self.var)[:, None] * factor)

    @axes("-p")
    @compiled
    def sample(self, key: Key, n: int) -> Array:
        """``n`` rows drawn from N(mean, Σ*). ``n`` is static."""
        check_count("n", n, 0)
        return self._colored(jax.random.normal(key, (self.var.shape[-1], n), self.var.dtype))
