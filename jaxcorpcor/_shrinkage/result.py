"""A shrinkage fit, and everything that is read from it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core.axes import COLUMNS, PER_ROW, ROWS, axes
from .._core.compiled import Data, Key, Number, Sample, compiled, compiled_with
from .._core.device.reductions import both_everywhere
from .._core.fitted import Fitted
from .._core.inputs import check_count
from .._core.numerics import clip_rounding, rescale, sqrt, with_diagonal
from .._core.requirements import held_unless, require, require_each, spoil
from .._core.results import public_result
from .._gaussian.conditional import Conditional
from .._gaussian.covariance import Covariance, with_logdet
from .._gaussian.dense import Dense
from .._gaussian.distribution import FORMS, Gaussian, LowRank, form_name, in_units, refitted
from .._gaussian.low_rank import Form
from .._gaussian.rows import broadcast_map, checked_rows, members, over_columns, over_rows
from .._linalg.contour import LARGEST_EXPONENT
from .._linalg.definite import check_exponent
from . import power as powers
from .forms import Factored, pseudo_factor

_UNOBSERVED = "a column that the fit never observed"
_SINGULAR = "The covariance is singular, so it has no density. Fit with lam > 0."


@public_result
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class ShrinkageFit(Fitted):
    """The shrinkage estimate Σ* = diag(√var) R* diag(√var), made by :func:`shrinkage_fit`.

    A fit to complete data holds O(np) numbers, and only the methods that return a p x p matrix
    build one. A fit by EM or from running statistics holds a p x p matrix.

    Each method factorises anew. To score rows again and again, or under a batch of fits, take
    :meth:`gaussian`. Of a batch from ``jax.vmap``, ``fits[i]`` picks one. If λ is 0 and there are
    too few rows, inverses are pseudo-inverses, which ignore whatever lies outside the span of the
    rows. Labelled rows are matched by label, as under a :class:`Gaussian`.

    Attributes:
        lam: The intensity λ in R* = (1 - λ) R + λ I.
        lam_var: The intensity with which the variances were shrunk to their median.
        mean: The column means.
        var: The shrunk variances.
        converged: Whether the data were valid and, if cells were missing, EM converged.
        steps: The number of EM steps, which is 0 for complete data.
    """

    lam: Array
    lam_var: Array
    mean: Array
    var: Array
    converged: Array
    steps: Array
    _sample_var: Array = dataclasses.field(repr=False)
    _form: Form = dataclasses.field(repr=False)
    _has_eps: Array | None = dataclasses.field(repr=False)

    _ROWS = "_form"

    def __getstate__(self) -> dict[str, Any]:
        state = {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}
        return state | {"_form": (form_name(self._form), self._form._asdict())}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_factored" in state:
            form, has_eps = Factored(*vars(self).pop("_factored")).migrated()
            vars(self).update(_form=form, _has_eps=has_eps)
        else:
            vars(self).update(_form=FORMS[state["_form"][0]](**state["_form"][1]))

    def __getitem__(self, index: Any) -> "ShrinkageFit":
        return members(self, self.lam.shape, index)

    def _require_converged(self) -> None:
        if self.lam.ndim:
            raise ValueError(
                f"This is a batch of fits, of shape {self.lam.shape}. Pick one, as in fits[0]; "
                "take fits.gaussian(); or map the method, as in jax.vmap(lambda f: f.cor())(fits)."
            )
        require(
            self.converged,
            "The fit failed: it was made from bad values, or EM did not converge. "
            "Check the data, or pass a larger lam.",
        )

    @property
    def _r(self) -> Form:
        self._require_converged()
        return self._form

    def _sd(self) -> Array:
        positive, bounded = both_everywhere(self.var > 0, self.var < jnp.inf)
        require(
            positive,
            "A shrunk variance is 0, so the covariance has no inverse. Drop the constant "
            "columns, pass lam_var > 0 if most columns vary, or fit with eps > 0.",
        )
        require(bounded, "A variance is beyond the dtype's range. Rescale the data.")
        return jnp.sqrt(self.var)

    def _gaussian(self, *, regular: bool = True, invertible: bool = True) -> Gaussian:
        """For use on the spot. Unless it must be ``regular``, it may have only a pseudo-inverse."""
        factor, logdet = pseudo_factor(self._r, self.lam)
        if regular:
            require(logdet > -jnp.inf, _SINGULAR)
        sd = self._sd() if invertible else jnp.sqrt(self.var)
        parts = with_logdet(sd, self._r, factor, jnp.zeros_like(logdet), logdet)
        return Gaussian(self.mean, self.var, self.lam, parts)

    def _check_exponent(self, alpha: Array) -> None:
        check_exponent(alpha)
        if self._has_eps is not None:
            require(
                ~self._has_eps | (jnp.abs(alpha) <= LARGEST_EXPONENT),
                f"A wide fit with eps takes exponents up to ±{LARGEST_EXPONENT}. Apply it twice, "
                "or use mpower(fit.cor(), alpha).",
            )

    def _is_wide(self) -> bool:
        return not isinstance(self._form, Dense)

    @compiled
    def _without_rows(self) -> Form:
        return spoil(self.converged, self._form.turned())

    def _root(self) -> Array:
        return self.power(0.5) * sqrt(self.var)[None, :]

    def _powered(self, rows: Array, alpha: Array | float) -> Array:
        return powers.apply_power(self._form, self.lam, self._has_eps, rows, alpha)

    def _power_of_rows(self, z: Array, u: Array, alpha: float) -> Array:
        return powers.power_of_rows(self._r, self.lam, z, u, jnp.asarray(alpha, z.dtype))

    def _observed(self, x: Array) -> Array:
        """``x``, which may have no value where EM had none."""
        if x.shape[-1:] == self.mean.shape:
            unknown = jnp.broadcast_to(jnp.isnan(self.mean) & self.converged, x.shape)
            require_each(~unknown | jnp.isnan(x), f"x has a value in {_UNOBSERVED}.")
        return held_unless(self.converged, x)

    @compiled_with(like="self")
    def gaussian(self) -> Gaussian:
        """The distribution N(mean, Σ*), factorised once for many later uses.

        Returns:
            A :class:`Gaussian`. A batch of fits gives a batch of Gaussians.

        Example:
            >>> fit = jc.shrinkage_fit([[1, 1], [2, 3], [3, 2]], lam=0.2)
            >>> print(fit.gaussian().matvec([1, 0]))
            [1.  0.4]
        """

        def one(fit: ShrinkageFit) -> Gaussian:
            none: Any = None  # for the factor, which is still to come
            parts = Covariance(jnp.sqrt(fit.var), fit._form, none, none, none, none)
            g = refitted(Gaussian(fit.mean, fit.var, fit.lam, parts), slice(None), 0 * fit.lam)
            return spoil(fit.converged, g)

        g = broadcast_map(one, [self], [self.lam.shape])
        if not self.lam.ndim:
            self._require_converged()
            self._sd()
            require(~jnp.isnan(self.mean), f"There is no mean for {_UNOBSERVED}. Drop it.")
            require(~jnp.isnan(g.lam), _SINGULAR)
        return g._checked()

    @compiled
    def cor(self) -> Array:
        """The shrunk correlations, R* = (1 - λ) R + λ I.

        Returns:
            A matrix of shape (p, p).

        Example:
            >>> fit = jc.shrinkage_fit([[1, 1], [2, 3], [3, 2]], lam=0.2)
            >>> print(fit.cor()[0])
            [1.  0.4]
        """
        r = self._r
        if isinstance(r, Dense):
            return r.core
        return with_diagonal(clip_rounding(r.matrix(jnp.ones_like(self.var))), 1)

    @compiled
    def cov(self) -> Array:
        """The shrunk covariance, Σ* = diag(√var) R* diag(√var).

        Returns:
            A matrix of shape (p, p).

        Example:
            >>> fit = jc.shrinkage_fit([[1, 2], [2, 6], [3, 4]], lam=0.2, lam_var=0)
            >>> print(fit.cov()[1])
            [0.8 4. ]
        """
        return with_diagonal(rescale(self.cor(), sqrt(self.var)), self.var)

    @compiled
    def invcor(self) -> Array:
        """The inverse of the shrunk correlations, R*⁻¹.

        Returns:
            A matrix of shape (p, p).

        Example:
            >>> fit = jc.shrinkage_fit([[1, 1], [2, 3], [3, 2]], lam=0.2)
            >>> print(fit.invcor()[0])
            [ 1.19  -0.476]
        """
        return self._r.inverse(pseudo_factor(self._r, self.lam)[0], jnp.ones_like(self.var))

    @compiled
    def invcov(self) -> Array:
        """The inverse of the shrunk covariance, Σ*⁻¹.

        Returns:
            A matrix of shape (p, p).

        Example:
            >>> fit = jc.shrinkage_fit([[1, 2], [2, 6], [3, 4]], lam=0.2, lam_var=0)
            >>> print(fit.invcov()[1])
            [-0.238  0.298]
        """
        return self._r.inverse(pseudo_factor(self._r, self.lam)[0], 1 / self._sd())

    @compiled
    def pcor(self) -> Array:
        """The correlation of each pair given all other variables.

        With Ω = R*⁻¹, it is -ω_ij / √(ω_ii ω_jj).

        Returns:
            A matrix of shape (p, p) with a diagonal of 1.

        Example:
            >>> fit = jc.shrinkage_fit([[1, 1], [2, 3], [3, 2]], lam=0.2)
            >>> print(fit.pcor()[0])
            [1.  0.4]
        """
        r, factor = self._r, pseudo_factor(self._r, self.lam)[0]
        inverse = r.inverse(factor, 1 / jnp.sqrt(r.inverse_diagonal(factor)))
        return with_diagonal(clip_rounding(-inverse), 1)

    @compiled
    def spv(self) -> Array:
        """The share of each variable's variance that the others leave unexplained.

        These are the standardised partial variances, 1 / diag(R*⁻¹).

        Returns:
            A vector of shape (p,).

        Example:
            >>> fit = jc.shrinkage_fit([[1, 1], [2, 3], [3, 2]], lam=0.2)
            >>> print(fit.spv())
            [0.84 0.84]
        """
        return 1 / self._r.inverse_diagonal(pseudo_factor(self._r, self.lam)[0])

    @compiled
    def pvar(self) -> Array:
        """The variance of each variable given all others, 1 / diag(Σ*⁻¹).

        Returns:
            A vector of shape (p,).

        Example:
            >>> fit = jc.shrinkage_fit([[1, 2], [2, 6], [3, 4]], lam=0.2, lam_var=0)
            >>> print(fit.pvar())
            [0.84 3.36]
        """
        return self.spv() * self.var

    @compiled
    def power(self, alpha: Number) -> Array:
        """A real power of the shrunk correlations, R*^alpha.

        Args:
            alpha: The exponent. If λ is 0, the power is taken over the eigenvalues that are not 0.
                A wide fit with ``eps`` takes exponents from -16 to 16.

        Returns:
            A matrix of shape (p, p).

        Example:
            >>> fit = jc.shrinkage_fit([[1, 1], [2, 3], [3, 2]], lam=0.2)
            >>> print(fit.power(2)[0])
            [1.16 0.8 ]
        """
        self._check_exponent(alpha)
        return powers.dense_power(self._r, self.lam, self._has_eps, alpha)

    @axes(COLUMNS, y=COLUMNS)
    @compiled_with(like="y")
    def apply_power(self, y: Data, alpha: Number) -> Array:
        """The product R*^alpha y, without building that power.

        Args:
            y: A vector of shape (p,), or k of them as columns, of shape (p, k).
            alpha: The exponent, as in :meth:`power`.

        Returns:
            An array of the shape of ``y``.

        Example:
            >>> fit = jc.shrinkage_fit([[1, 1], [2, 3], [3, 2]], lam=0.2)
            >>> print(fit.apply_power([1, 1], 2))
            [1.96 1.96]
        """
        self._check_exponent(alpha)
        self._require_converged()
        return over_columns(lambda _, y: self._powered(y, alpha), None, (), y, self.var.shape[-1])

    @axes(COLUMNS, y=COLUMNS)
    @compiled_with(like="y")
    def solve(self, y: Data) -> Array:
        """The solution Σ*⁻¹y of a linear system in the shrunk covariance.

        Args:
            y: A vector of shape (p,), or k of them as columns, of shape (p, k).

        Returns:
            An array of the shape of ``y``.

        Example:
            >>> fit = jc.shrinkage_fit([[1, 1], [2, 3], [3, 2]], lam=0.2)
            >>> print(fit.solve([1.4, 1.4]))
            [1. 1.]
        """
        return self._gaussian(regular=False).solve(y)

    @compiled
    def logdet(self) -> Array:
        """The logarithm of the determinant of Σ*.

        Returns:
            A scalar, which is -inf if Σ* is singular.

        Example:
            >>> fit = jc.shrinkage_fit([[1, 1], [2, 3], [3, 2]], lam=0.2)
            >>> print(f"{jnp.exp(fit.logdet()):.2f}")
            0.84
        """
        return self._gaussian(regular=False, invertible=False).logdet()

    @axes(ROWS, x=ROWS)
    @compiled_with(like="x")
    def whiten(self, x: Sample) -> Array:
        """Standardise and decorrelate rows: R*^(-1/2) (x - mean) / √var.

        Args:
            x: Rows of shape (..., p).

        Returns:
            An array of the shape of ``x``.

        Example:
            >>> fit = jc.shrinkage_fit([[1, 1], [2, 3], [3, 2]], lam=0.2)
            >>> print(fit.whiten([3, 3]))
            [0.845 0.845]
        """
        self._require_converged()
        x, per_sd = self._observed(checked_rows("x", x, len(self.var))), 1 / self._sd()[None, :]
        return over_rows(
            lambda _, x: self._powered((x - self.mean[None, :]) * per_sd, -0.5), None, (), x
        )

    @axes(ROWS, z=ROWS)
    @compiled_with(like="z")
    def unwhiten(self, z: Data) -> Array:
        """Undo :meth:`whiten`: mean + √var · R*^(1/2) z.

        Args:
            z: Whitened rows of shape (..., p).

        Returns:
            An array of the shape of ``z``.

        Example:
            >>> fit = jc.shrinkage_fit([[1, 1], [2, 3], [3, 2]], lam=0.2)
            >>> print(fit.unwhiten(fit.whiten([3, 1])))
            [3. 1.]
        """
        self._require_converged()

        def colored(_: None, z: Array) -> Array:
            return self.mean[None, :] + sqrt(self.var)[None, :] * self._powered(z, 0.5)

        return over_rows(colored, None, (), checked_rows("z", z, len(self.var)))

    @axes(PER_ROW, x=ROWS)
    @compiled_with(like="x")
    def mahalanobis(self, x: Sample) -> Array:
        """The squared distance of each row from the mean, (x - mean)ᵀ Σ*⁻¹ (x - mean).

        Args:
            x: Rows of shape (..., p).

        Returns:
            One value per row, of shape (...).

        Example:
            >>> fit = jc.shrinkage_fit([[1, 1], [2, 3], [3, 2]], lam=0.2)
            >>> print(fit.mahalanobis([[3, 3], [3, 1]]))
            [1.429 3.333]
        """
        g = self._gaussian(regular=False)
        return g._by_row(
            lambda g, x: g._distances(x, regular=False), self._observed(g._rows("x", x))
        )

    @axes(PER_ROW, x=ROWS)
    @compiled_with(like="x")
    def log_prob(self, x: Sample, *, missing: str = "error") -> Array:
        """The log-density of each row under N(mean, Σ*).

        With d² its squared Mahalanobis distance, it is -(d² + log det Σ* + p log 2π) / 2.

        Args:
            x: Rows of shape (..., p).
            missing: ``"error"`` refuses NaN. With ``"marginalize"``, a row gets the density of its
                observed cells, at the cost of one factorisation per row.

        Returns:
            One value per row, of shape (...).

        Example:
            >>> fit = jc.shrinkage_fit([[1, 1], [2, 3], [3, 2]], lam=0.2)
            >>> print(fit.log_prob([[2, 2], [2, np.nan]], missing="marginalize"))
            [-1.751 -0.919]
        """
        return self._gaussian().log_prob(self._observed(x), missing=missing)

    @axes(ROWS, x=ROWS)
    @compiled_with(like="x")
    def condition(self, x: Sample) -> Conditional:
        """Predict the missing cells of each row from its other cells.

        For the missing cells m and the observed cells o of a row, they have::

            mean:        mean_m + Σ_mo Σ_oo⁻¹ (x_o - mean_o)
            covariance:  Σ_mm - Σ_mo Σ_oo⁻¹ Σ_om

        Args:
            x: Rows of shape (..., p), with NaN for the cells to predict. Each row costs one
                factorisation.

        Returns:
            A :class:`Conditional`, with the mean and standard deviation of each cell.

        Example:
            >>> fit = jc.shrinkage_fit([[1, 1], [2, 3], [3, 2]], lam=0.2)
            >>> print(fit.condition([3, np.nan]).mean)
            [3.  2.4]
        """
        return self._gaussian().condition(self._observed(x))

    @compiled
    def entropy(self) -> Array:
        """The entropy of N(mean, Σ*) in nats, ½ log det(2πe Σ*).

        Returns:
            A scalar, which is -inf if Σ* is singular.

        Example:
            >>> fit = jc.shrinkage_fit([[1, 1], [2, 3], [3, 2]], lam=0.2)
            >>> print(f"{fit.entropy():.3f}")
            2.751
        """
        return self._gaussian(regular=False, invertible=False).entropy()

    @axes(factor="p-")
    @compiled
    def low_rank(self) -> LowRank:
        """The covariance as a diagonal plus a product, Σ* = diag(d) + F Fᵀ.

        This is the form that NumPyro's ``LowRankMultivariateNormal`` takes.

        Returns:
            A :class:`LowRank`.

        Example:
            >>> fit = jc.shrinkage_fit([[1, 1], [2, 3], [3, 2]], lam=0.2)
            >>> d, factor = fit.low_rank()
            >>> print((jnp.diag(d) + factor @ factor.T)[0])
            [1.  0.4]
        """
        return in_units(self._r, self.var)

    @axes("-p")
    @compiled
    def sample(self, key: Key, n: int) -> Array:
        """Draw rows from N(mean, Σ*).

        Args:
            key: A JAX random key.
            n: The number of rows. Under ``jit`` it must be static.

        Returns:
            An array of shape (n, p).

        Example:
            >>> fit = jc.shrinkage_fit([[1, 1], [2, 3], [3, 2]], lam=0.2)
            >>> fit.sample(jax.random.key(0), 5).shape
            (5, 2)
        """
        check_count("n", n, 0)
        return self.unwhiten(jax.random.normal(key, (self.var.shape[-1], n), self.var.dtype).T)
