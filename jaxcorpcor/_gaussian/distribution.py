"""The Gaussian class."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from .._core.axes import COLUMNS, PER_ROW, ROWS, axes
from .._core.compiled import Data, Key, Number, Sample, compiled, compiled_with
from .._core.control import rarely
from .._core.fitted import Fitted
from .._core.inputs import check_count, choose
from .._core.numerics import sqrt, with_diagonal
from .._core.requirements import caution, held_unless, require, require_each, spoil
from .._core.results import public_result
from .conditional import Conditional, Given
from .covariance import Covariance, factorized
from .dense import Dense
from .factor import Cholesky
from .low_rank import DiagonalPlus, Form
from .rows import broadcast_map, checked_rows, members, over_columns, over_rows
from .saving import tell_export, tell_flax

FORMS: dict[str, Any] = {"dense": Dense, "low_rank": DiagonalPlus}  # as pickles name them


@public_result
class LowRank(NamedTuple):
    """A covariance of the form ``jnp.diag(diag) + factor @ factor.T``.

    Attributes:
        diag: A vector of shape (p,).
        factor: A matrix of shape (p, k).
    """

    diag: Array
    factor: Array


@public_result
@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Gaussian(Fitted):
    """The normal distribution N(mean, Σ), with Σ positive definite and already factorised.

    Make one with :func:`gaussian_fit`, :func:`gaussian` or :meth:`ShrinkageFit.gaussian`. Σ is held
    either as a matrix, or as a diagonal plus a low-rank product. In the second form, only
    :meth:`cov` and :meth:`invcov` build a p x p matrix.

    From ``jax.vmap`` you get a batch of Gaussians, whose leading axes are ``batch_shape``. It is
    indexed like an array of that shape, and its methods broadcast against it. Under a
    transformation, a bad row spoils only its own result.

    A Gaussian that was fitted to a labelled table matches labelled rows to its columns by label.
    Its results are plain arrays, with the columns in the order of the fit.

    Attributes:
        mean: The mean, of shape (p,).
        var: The diagonal of Σ, of shape (p,).
        lam: The intensity of the fit that it came from, or 0 if there was none.
        parts: The factorisation, which is private.

    Example:
        >>> x = jax.random.normal(jax.random.key(0), (3, 20, 500))
        >>> classes = jax.vmap(jc.gaussian_fit)(x)
        >>> print(classes.mahalanobis(x[1, :4, None]).argmin(axis=1))
        [1 1 1 1]
    """

    mean: Array
    var: Array
    lam: Array
    parts: Covariance

    _shown = "mean", "var", "lam"
    _ROWS = "parts"

    def __post_init__(self) -> None:
        tell_flax(Gaussian)

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes of a batch, or () for a single distribution."""
        return np.shape(self.lam)

    def __getitem__(self, index: Any) -> "Gaussian":
        return members(self, self.batch_shape, index)

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError("This is one Gaussian, not a batch such as jax.vmap gives.")
        return self.batch_shape[0]

    def __iter__(self) -> Iterator["Gaussian"]:
        return (self[i] for i in range(len(self)))

    def __bool__(self) -> bool:
        return True

    def __reduce__(self) -> tuple:
        scale, form, factor, *rest = self.parts
        parts = scale, form_name(form), form._asdict(), *factor, *rest
        return self._restored, (self.mean, self.var, self.lam, *parts), {"_columns": self._columns}

    @classmethod
    def _restored(cls, *state: Any) -> "Gaussian":
        mean, var, lam, scale, kind, form, upper, *rest = state
        return cls(mean, var, lam, Covariance(scale, FORMS[kind](**form), Cholesky(upper), *rest))

    def _is_wide(self) -> bool:
        return isinstance(self.parts.form, DiagonalPlus)

    @compiled
    def _without_rows(self) -> Covariance:
        def one(parts: Covariance) -> Covariance:
            return spoil(~jnp.isnan(parts.logdet), factorized(parts.scale, parts.form.turned()))

        return broadcast_map(one, [self.parts], [self.batch_shape])

    def _checked(self, *others: Any) -> "Gaussian":
        """In the dtype that it shares with the others. A failed member gives NaN by itself."""
        failed = jnp.isnan(self.parts.logdet)
        cause = "made under jit or vmap from bad values or a singular covariance"
        if self.batch_shape:
            caution(failed, f"Some of these Gaussians were {cause}, and give NaN.")
        else:
            require_each(~failed, f"This Gaussian was {cause}. Make it directly to see which.")
        dtype = np.result_type(self.mean.dtype, *(other.dtype for other in others))
        return jax.tree.map(lambda leaf: leaf.astype(dtype), self)

    def _by_member(self, fn: Callable[["Gaussian"], Any]) -> Any:
        return broadcast_map(fn, [self._checked()], [self.batch_shape])

    def _by_row(self, fn: Callable[..., Any], x: Array, *more: Array) -> Any:
        def one(g: Gaussian, x: Array, *more: Array) -> Any:
            return fn(g, held_unless(~jnp.isnan(g.lam), x), *more)

        return over_rows(one, self._checked(x), self.batch_shape, x, *more)

    def _rows(self, name: str, x: Array, *, gaps: bool = False) -> Array:
        return checked_rows(name, x, self.mean.shape[-1], gaps=gaps)

    def _by_column(self, fn: Callable[..., Any], y: Array) -> Array:
        return over_columns(fn, self._checked(y), self.batch_shape, y, self.mean.shape[-1])

    def _deviations(self, x: Array, seen: Array | None = None) -> Array:
        """Of one member's rows from its mean, in the units of its form."""
        deviations = x - self.mean[None, :]
        return self.parts.scaled(deviations if seen is None else jnp.where(seen, deviations, 0))

    def _distances(self, x: Array, seen: Array | None = None, regular: bool = True) -> Array:
        _, form, factor, *_ = self.parts
        return form.distance(factor, self._deviations(x, seen), regular=regular)

    def _given(self, x: Array, seen: Array) -> Given:
        return self.parts.form.given(self._deviations(x, seen), seen, self.parts.ridge)

    def _colored(self, noise: Array) -> Array:
        scale, form, factor, *_ = self.parts
        return form.colored(factor, noise, scale) * scale[None, :]

    def _gaussian(self, **_: bool) -> "Gaussian":
        """What the divergences take, of a Gaussian or a fit."""
        return self

    def _root(self) -> Array:
        """p rows whose outer products sum to Σ."""
        return self._by_member(lambda g: g._colored(jnp.eye(len(g.mean), dtype=g.mean.dtype)))

    @compiled_with(like="self")
    def cov(self) -> Array:
        """The covariance Σ.

        Returns:
            A matrix of shape (p, p).

        Example:
            >>> g = jc.gaussian([4, 1], mean=[1, 1])
            >>> print(g.cov())
            [[4. 0.]
             [0. 1.]]
        """
        return self._by_member(lambda g: with_diagonal(g.parts.form.matrix(g.parts.scale), g.var))

    @compiled_with(like="self")
    def invcov(self) -> Array:
        """The inverse of the covariance, Σ⁻¹.

        Returns:
            A matrix of shape (p, p).

        Example:
            >>> g = jc.gaussian([[2, 1], [1, 2]])
            >>> print(g.invcov()[0])
            [ 0.667 -0.333]
        """
        return self._by_member(lambda g: g.parts.form.inverse(g.parts.factor, 1 / g.parts.scale))

    @axes(factor="p-")
    @compiled_with(like="self")
    def low_rank(self) -> LowRank:
        """The covariance as a diagonal plus a product, Σ = diag(d) + F Fᵀ.

        This is the form that NumPyro's ``LowRankMultivariateNormal`` takes.

        Returns:
            A :class:`LowRank`.

        Example:
            >>> g = jc.gaussian([[2, 1], [1, 2]])
            >>> d, factor = g.low_rank()
            >>> print((jnp.diag(d) + factor @ factor.T)[0])
            [2. 1.]
        """
        return self._by_member(lambda g: in_units(g.parts.form, g.parts.scale**2))

    @compiled_with(like="self")
    def logdet(self) -> Array:
        """The logarithm of the determinant of Σ.

        Returns:
            A scalar.

        Example:
            >>> g = jc.gaussian([[2, 1], [1, 2]])
            >>> print(f"{jnp.exp(g.logdet()):.2f}")
            3.00
        """
        return self._checked().parts.logdet

    @compiled_with(like="self")
    def entropy(self) -> Array:
        """The entropy in nats, ½ log det(2πe Σ).

        Returns:
            A scalar.

        Example:
            >>> print(f"{jc.gaussian([1]).entropy():.3f}")
            1.419
        """
        return (self.logdet() + self.mean.shape[-1] * math.log(2 * math.pi * math.e)) / 2

    @axes(PER_ROW, x=ROWS)
    @compiled_with(like="x")
    def mahalanobis(self, x: Sample) -> Array:
        """The squared distance of each row from the mean, (x - mean)ᵀ Σ⁻¹ (x - mean).

        Args:
            x: Rows of shape (..., p).

        Returns:
            One value per row, of shape (...).

        Example:
            >>> g = jc.gaussian([4, 1], mean=[1, 1])
            >>> print(g.mahalanobis([[3, 1], [1, 3]]))
            [1. 4.]
        """
        return self._by_row(Gaussian._distances, self._rows("x", x))

    @axes(PER_ROW, x=ROWS)
    @compiled_with(like="x")
    def log_prob(self, x: Sample, *, missing: str = "error") -> Array:
        """The log-density of each row.

        With d² its squared Mahalanobis distance, it is -(d² + log det Σ + p log 2π) / 2.

        Args:
            x: Rows of shape (..., p).
            missing: ``"error"`` refuses NaN. With ``"marginalize"``, a row gets the density of its
                observed cells, at the cost of one factorisation per row.

        Returns:
            One value per row, of shape (...).

        Example:
            >>> g = jc.gaussian([4, 1], mean=[1, 1])
            >>> print(g.log_prob([[1, 1], [np.nan, 1]], missing="marginalize"))
            [-2.531 -0.919]
        """

        def complete(g: Gaussian, x: Array, seen: Array | None = None) -> Array:
            return (
                -(g._distances(x, seen) + g.parts.logdet + len(g.mean) * math.log(2 * math.pi)) / 2
            )

        def with_gaps(g: Gaussian, x: Array, seen: Array) -> Array:
            def marginal(_: Array) -> Array:
                units = jnp.sum(jnp.where(seen, jnp.log(g.parts.scale)[None, :], 0), axis=1)
                return g._given(x, seen).log_density - units

            return rarely(~seen.all(), marginal, complete(g, x, seen))

        if choose("missing", missing, ("error", "marginalize")) == "error":
            return self._by_row(complete, self._rows("x", x))
        return self._by_row(with_gaps, self._rows("x", x, gaps=True), ~jnp.isnan(x))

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
            >>> g = jc.gaussian([[2, 1], [1, 2]])
            >>> print(g.condition([4, np.nan]).mean)
            [4. 2.]
        """

        def one(g: Gaussian, x: Array, seen: Array) -> Conditional:
            given, scale = g._given(x, seen), g.parts.scale[None, :]
            ok = ~jnp.isnan(given.log_density)[:, None]
            return Conditional(
                spoil(ok, jnp.where(seen, x, g.mean[None, :] + scale * given.mean)),
                spoil(ok, jnp.where(seen, 0, scale * sqrt(given.var))),
            )

        return self._by_row(one, self._rows("x", x, gaps=True), ~jnp.isnan(x))

    @axes(ROWS, x=ROWS)
    @compiled_with(like="x")
    def whiten(self, x: Sample) -> Array:
        """Transform rows so that their covariance is the identity.

        The result is W(x - mean), with::

            W = (D^(-1/2) Σ D^(-1/2))^(-1/2) D^(-1/2)

        D is the diagonal part of Σ, which for a fit is λT + eps·I. If there is none, D is I. When D
        is a multiple of I, this is ZCA whitening. Each call takes one eigendecomposition, which for
        a wide fit is n x n.

        Args:
            x: Rows of shape (..., p).

        Returns:
            An array of the shape of ``x``.

        Example:
            >>> g = jc.gaussian([4, 1], mean=[1, 1])
            >>> print(g.whiten([3, 3]))
            [1. 2.]
        """

        def one(g: Gaussian, x: Array) -> Array:
            scale, form, factor, *_ = g.parts
            return form.whitened(factor, g._deviations(x), scale, undo=False)

        return self._by_row(one, self._rows("x", x))

    @axes(ROWS, z=ROWS)
    @compiled_with(like="z")
    def unwhiten(self, z: Data) -> Array:
        """Undo :meth:`whiten`: mean + W⁻¹z.

        Args:
            z: Whitened rows of shape (..., p).

        Returns:
            An array of the shape of ``z``.

        Example:
            >>> g = jc.gaussian([4, 1], mean=[1, 1])
            >>> print(g.unwhiten([1, 2]))
            [3. 3.]
        """

        def one(g: Gaussian, z: Array) -> Array:
            scale, form, factor, *_ = g.parts
            return g.mean[None, :] + scale[None, :] * form.whitened(factor, z, scale, undo=True)

        return self._by_row(one, self._rows("z", z))

    @axes("p -p --p")
    @compiled
    def sample(self, key: Key, shape: int | tuple[int, ...] = ()) -> Array:
        """Draw rows from the distribution.

        Args:
            key: A JAX random key.
            shape: The number of draws, or a tuple of numbers. Under ``jit`` it must be static.

        Returns:
            An array of shape ``(*shape, *batch_shape, p)``.

        Example:
            >>> g = jc.gaussian([[2, 1], [1, 2]])
            >>> g.sample(jax.random.key(0), 5).shape
            (5, 2)
        """
        shape = shape if isinstance(shape, tuple) else (shape,)
        for count in shape:
            check_count("shape", count, 0)
        noise = jax.random.normal(key, (*shape, *self.mean.shape), self.mean.dtype)
        return self._by_row(lambda g, z: g.mean[None, :] + g._colored(z), noise)

    @axes(COLUMNS, y=COLUMNS)
    @compiled_with(like="y")
    def matvec(self, y: Data) -> Array:
        """The product Σy, without building Σ.

        Args:
            y: A vector of shape (p,), or k of them as columns, of shape (..., p, k).

        Returns:
            An array of the shape of ``y``.

        Example:
            >>> g = jc.gaussian([[2, 1], [1, 2]])
            >>> print(g.matvec([1, 1]))
            [3. 3.]
        """

        def one(g: Gaussian, y: Array) -> Array:
            scale = g.parts.scale[None, :]
            return scale * g.parts.form.times(scale * y)

        return self._by_column(one, y)

    @axes(COLUMNS, y=COLUMNS)
    @compiled_with(like="y")
    def solve(self, y: Data) -> Array:
        """The solution Σ⁻¹y of a linear system in the covariance.

        Args:
            y: A vector of shape (p,), or k of them as columns, of shape (..., p, k).

        Returns:
            An array of the shape of ``y``.

        Example:
            >>> g = jc.gaussian([[2, 1], [1, 2]])
            >>> print(g.solve([3, 3]))
            [1. 1.]
        """

        def one(g: Gaussian, y: Array) -> Array:
            return g.parts.scaled(g.parts.form.solve(g.parts.factor, g.parts.scaled(y)))

        return self._by_column(one, y)

    def marginal(self, indices: Any) -> "Gaussian":
        """The distribution of some of the variables, N(mean[i], Σ[i, i]).

        Args:
            indices: Distinct positions in any order, a slice, or a boolean mask.

        Returns:
            A :class:`Gaussian` of those variables.

        Example:
            >>> print(jc.gaussian([4, 1, 9]).marginal([2, 0]).var)
            [9. 4.]
        """
        indices = _positions(indices, self.mean.shape[-1])
        result = self._marginal(indices)
        if self._columns is None or not isinstance(indices, np.ndarray):
            return result._with(_columns=None)
        return result._with(_columns=tuple(self._columns[i] for i in indices))

    @compiled
    def _marginal(self, indices: Array) -> "Gaussian":
        p = self.mean.shape[-1]
        require((indices >= -p) & (indices < p), f"indices must lie between {-p} and {p - 1}.")
        require(jnp.diff(jnp.sort(indices % p)) > 0, "indices names a variable twice.")
        return self._by_member(lambda g: refitted(g, indices, jnp.zeros((), g.var.dtype)))

    @axes(d="p")
    @compiled_with(like="self")
    def add_diagonal(self, d: Number) -> "Gaussian":
        """The distribution after adding independent noise, N(mean, Σ + diag(d)).

        Args:
            d: The variance of the noise: a non-negative number, or an array of shape (..., p).

        Returns:
            A :class:`Gaussian`.

        Example:
            >>> g = jc.gaussian([[2, 1], [1, 2]])
            >>> print(g.add_diagonal(1).cov()[0])
            [3. 1.]
        """
        p = self.mean.shape[-1]
        if d.shape[-1:] not in ((), (1,), (p,)):
            raise ValueError(f"d must be a number or have shape ({p},) but has shape {d.shape}.")
        valid = jnp.isfinite(d) & (d >= 0)
        require_each(valid, "d must hold finite variances, 0 or above.")
        d = jnp.broadcast_to(jnp.where(valid, d, jnp.nan), (*d.shape[:-1], p))
        trees, batches = [self._checked(), d], [self.batch_shape, d.shape[:-1]]
        return broadcast_map(lambda g, d: refitted(g, slice(None), d), trees, batches)


def form_name(form: Form) -> str:
    return next(name for name, cls in FORMS.items() if isinstance(form, cls))


def in_units(form: Form, unit: Array) -> LowRank:
    """Of the form whose variables have these variances as their units."""
    diag, factor = form.low_rank()
    return LowRank(unit * diag, sqrt(unit)[:, None] * factor)


def refitted(g: Gaussian, indices: Array | slice, d: Array) -> Gaussian:
    """Some variables of one Gaussian, with d added to their variances; NaN if that is singular."""
    scale = g.parts.scale[indices]
    (unit, form), summands = g.parts.form.refitted(indices, d / scale / scale), None
    if isinstance(g.parts.form, Dense) and g.parts.factor is not None:
        _, weight, rows = g.parts.form.summands(g.parts.factor)
        summands = Partial(jnp.asarray, rows[:, indices]), weight, d / scale / scale
    parts, mean = factorized(scale * unit, form, summands), g.mean[indices]
    ok = jnp.isfinite(parts.logdet + jnp.sum(mean))
    return spoil(ok, Gaussian(mean, g.var[indices] + d, g.lam, parts))


def _positions(indices: Any, p: int) -> Any:
    if not isinstance(indices, jax.core.Tracer):
        indices = np.arange(p)[indices] if isinstance(indices, slice) else np.asarray(indices)
        if indices.dtype == bool and indices.shape == (p,):
            indices = np.flatnonzero(indices)
    if indices.ndim != 1 or indices.dtype.kind not in "iu" or not indices.size:
        raise ValueError(
            f"indices must be one or more whole numbers in a vector, a slice, or a mask of length "
            f"{p} that is not traced, but holds {indices.dtype} values of shape {indices.shape}."
        )
    return indices


tell_export(Gaussian, (LowRank, Conditional, Covariance, Cholesky, *FORMS.values()))
