"""A shrinkage fit, and everything that is read from it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from .._core.axes import COLUMNS, PER_ROW, ROWS, axes
from .._core.compiled import Data, Key, Number, Sample, compiled, compiled_with
from .._core.device.kernels import after
from .._core.device.reductions import both_everywhere
from .._core.inputs import check_count
from .._core.numerics import clip_rounding, rescale, sqrt, with_diagonal
from .._core.requirements import require, require_each, spoil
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
class ShrinkageFit:
    """The shrinkage estimate Σ* = diag(√var) R* diag(√var), as a pytree of O(np) memory.

    Made by :func:`shrinkage_fit`. When p > n only the methods that return a p x p matrix build one.
    Rows are (..., p). Each method factorises anew, so to score rows again and again, or under a
    batch of fits, take :meth:`gaussian`.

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
    _form: Form = dataclasses.field(repr=False)
    _has_eps: Array | None = dataclasses.field(repr=False)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_form": (form_name(self._form), self._form._asdict())}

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

    def _after(self, earlier: Array) -> "ShrinkageFit":
        """The same fit, to be factorised only once ``earlier`` is known."""
        form: Any = self._form
        return dataclasses.replace(self, _form=form._replace(core=after(earlier, form.core)))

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
        return x

    @compiled_with(like="self")
    def gaussian(self) -> Gaussian:
        """N(mean, Σ*) as a :class:`Gaussian`, factorised once. A batch of fits gives a batch."""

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
        """R*, of shape (p, p)."""
        r = self._r
        if isinstance(r, Dense):
            return r.core
        return with_diagonal(clip_rounding(r.matrix(jnp.ones_like(self.var))), 1)

    @compiled
    def cov(self) -> Array:
        """Σ*, of shape (p, p)."""
        return with_diagonal(rescale(self.cor(), sqrt(self.var)), self.var)

    @compiled
    def invcor(self) -> Array:
        """R*⁻¹; the pseudo-inverse when λ = 0."""
        return self._r.inverse(pseudo_factor(self._r, self.lam)[0], jnp.ones_like(self.var))

    @compiled
    def invcov(self) -> Array:
        """Σ*⁻¹."""
        return self._r.inverse(pseudo_factor(self._r, self.lam)[0], 1 / self._sd())

    @compiled
    def pcor(self) -> Array:
        """Partial correlations: the correlation of each pair given all other variables."""
        r, factor = self._r, pseudo_factor(self._r, self.lam)[0]
        inverse = r.inverse(factor, 1 / jnp.sqrt(r.inverse_diagonal(factor)))
        return with_diagonal(clip_rounding(-inverse), 1)

    @compiled
    def spv(self) -> Array:
        """Standardised partial variances, 1 / diag(R*⁻¹)."""
        return 1 / self._r.inverse_diagonal(pseudo_factor(self._r, self.lam)[0])

    @compiled
    def pvar(self) -> Array:
        """Partial variances: the variance of each variable given all others."""
        return self.spv() * self.var

    @compiled
    def power(self, alpha: Number) -> Array:
        """R*^α, of shape (p, p). When λ = 0 it is taken over the non-zero eigenvalues."""
        self._check_exponent(alpha)
        return powers.dense_power(self._r, self.lam, self._has_eps, alpha)

    @axes(COLUMNS, y=COLUMNS)
    @compiled_with(like="y")
    def apply_power(self, y: Data, alpha: Number) -> Array:
        """R*^α y, for ``y`` of shape (p,) or (p, k)."""
        self._check_exponent(alpha)
        self._require_converged()
        return over_columns(lambda _, y: self._powered(y, alpha), None, (), y, self.var.shape[-1])

    @axes(COLUMNS, y=COLUMNS)
    @compiled_with(like="y")
    def solve(self, y: Data) -> Array:
        """Σ*⁻¹ y, for ``y`` of shape (p,) or (p, k)."""
        return self._gaussian(regular=False).solve(y)

    @compiled
    def logdet(self) -> Array:
        """log det Σ*; -inf if it is singular."""
        return self._gaussian(regular=False, invertible=False).logdet()

    @axes(ROWS, x=ROWS)
    @compiled_with(like="x")
    def whiten(self, x: Sample) -> Array:
        """R*^(-1/2) applied to the standardised rows of ``x``."""
        self._require_converged()
        x, per_sd = self._observed(checked_rows("x", x, len(self.var))), 1 / self._sd()[None, :]
        return over_rows(
            lambda _, x: self._powered((x - self.mean[None, :]) * per_sd, -0.5), None, (), x
        )

    @axes(ROWS, z=ROWS)
    @compiled_with(like="z")
    def unwhiten(self, z: Data) -> Array:
        """The rows that :meth:`whiten` takes to ``z``."""
        self._require_converged()

        def colored(_: None, z: Array) -> Array:
            return self.mean[None, :] + sqrt(self.var)[None, :] * self._powered(z, 0.5)

        return over_rows(colored, None, (), checked_rows("z", z, len(self.var)))

    @axes(PER_ROW, x=ROWS)
    @compiled_with(like="x")
    def mahalanobis(self, x: Sample) -> Array:
        """The squared Mahalanobis distance of each row of ``x`` from the mean."""
        g = self._gaussian(regular=False)
        return g._by_row(
            lambda g, x: g._distances(x, regular=False), self._observed(g._rows("x", x))
        )

    @axes(PER_ROW, x=ROWS)
    @compiled_with(like="x")
    def log_prob(self, x: Sample, *, missing: str = "error") -> Array:
        """The log-density of each row of ``x`` under N(mean, Σ*).

        With ``missing="marginalize"`` a row may hold NaN and gets the density of its observed
        cells, at the cost of a factorisation of size min(n, p) per row.
        """
        return self._gaussian().log_prob(self._observed(x), missing=missing)

    @axes(ROWS, x=ROWS)
    @compiled_with(like="x")
    def condition(self, x: Sample) -> Conditional:
        """The mean and sd of each NaN in ``x``, given the rest of its row.

        Each row costs a factorisation of size min(n, p).
        """
        return self._gaussian().condition(self._observed(x))

    @compiled
    def entropy(self) -> Array:
        """The entropy of N(mean, Σ*) in nats; -inf if it is singular."""
        return self._gaussian(regular=False, invertible=False).entropy()

    @axes(factor="p-")
    @compiled
    def low_rank(self) -> LowRank:
        """Σ* as a diagonal plus a product, as NumPyro's ``LowRankMultivariateNormal`` takes it."""
        return in_units(self._r, self.var)

    @axes("-p")
    @compiled
    def sample(self, key: Key, n: int) -> Array:
        """``n`` rows drawn from N(mean, Σ*). ``n`` is static."""
        check_count("n", n, 0)
        return self.unwhiten(jax.random.normal(key, (self.var.shape[-1], n), self.var.dtype).T)
