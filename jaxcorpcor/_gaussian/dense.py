"""A covariance that is held whole. Its methods are those of the low-rank form."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from .._core.control import select
from .._core.numerics import add_diagonal, diagonal_of, eps, mm, rescale, symmetrize
from .._core.selective import only_where
from .._linalg.decompose import thin_svd
from .._linalg.definite import nonzero_power
from .._linalg.graded import is_graded
from .._linalg.root import inverse_square_root, root_spectrum, square_root
from .._linalg.rotations import jacobi
from .._linalg.second_order import smooth_function
from .._linalg.spectral import Spectrum, compose, null_tolerance, spectrum
from .conditional import Given, given_dense
from .factor import Factor, is_definite

# The error, relative to the smallest eigenvalue, that a decomposition may leave. It is less
# where units cause it, since those cost a correlation matrix no digits.
_ERROR, _GRADED_ERROR = 1e-3, 5e-5


class Dense(NamedTuple):
    """The p x p matrix C = ``core``. ``diagonal`` is the part of it that shrinkage put there."""

    diagonal: Array
    core: Array

    def least_eigenvalue(self) -> Array:
        """A bound for the core, relative to its diagonal."""
        return jnp.min(self.diagonal / lax.stop_gradient(diagonal_of(self.core)))

    def lifted(self) -> tuple[Array, Array]:
        """The matrix to factorise, and the part of its log-determinant that is not C's."""
        return self.core, jnp.zeros((), self.core.dtype)

    def outside_core(self) -> Array:
        """Per variable, a factor of det C that the core lacks."""
        return jnp.ones_like(self.diagonal)

    def matrix(self, scale: Array) -> Array:
        """C, with rows and columns multiplied by ``scale``."""
        return rescale(symmetrize(self.core), scale)

    def times(self, y: Array) -> Array:
        """Cy."""
        return mm(y, self.core)

    def solve(self, factor: Factor, y: Array) -> Array:
        """C⁻¹y."""
        return factor.half_solve(factor.half_solve(y), second=True)

    def distance(self, factor: Factor, y: Array, *, regular: bool = True) -> Array:
        """yᵀC⁻¹y. Unless C is known to be ``regular``, that may be a pseudo-inverse."""
        return jnp.sum(factor.half_solve(y) ** 2, axis=1)

    def inverse(self, factor: Factor, scale: Array) -> Array:
        """C⁻¹, with rows and columns multiplied by ``scale``."""
        root = factor.inverse_root()
        return rescale(symmetrize(mm(root.T, root)), scale)

    def inverse_diagonal(self, factor: Factor) -> Array:
        """The diagonal of C⁻¹."""
        return jnp.sum(factor.inverse_root() ** 2, axis=0)

    def _per_unit(self, scale: Array) -> Array:
        shrunk = self.diagonal > 0
        return jnp.where(shrunk, 1 / jnp.sqrt(jnp.where(shrunk, self.diagonal, 1)), scale)

    def whitened(self, factor: Factor, y: Array, scale: Array, *, undo: bool) -> Array:
        """(D^(-1/2) C D^(-1/2))^(-1/2) D^(-1/2) y, or with ``undo`` the inverse of that.

        D is ``diagonal``. If there is none it is I, for the variables as ``scale`` multiplies them.
        """
        per_unit = self._per_unit(scale)
        m = rescale(self.core, per_unit)
        roots = _roots(m, factor.root(self.core).T * per_unit[:, None])
        if undo:
            return mm(y, square_root(m, roots) / per_unit[None, :])
        return mm(y, per_unit[:, None] * inverse_square_root(m, roots))

    def colored(self, factor: Factor, noise: Array, scale: Array) -> Array:
        """Rows of covariance C from rows of covariance I, in whatever way is cheapest."""
        return mm(noise, factor.root(self.core))

    def summands(self, factor: Factor) -> tuple[Array, Array, Array]:
        """d, w and A, for C = diag(d) + w·AᵀA."""
        return jnp.zeros_like(self.diagonal), jnp.ones((), self.core.dtype), factor.root(self.core)

    def low_rank(self) -> tuple[Array, Array]:
        """d and F, for C = diag(d) + FFᵀ, with d positive unless C is singular."""
        # With the whole diagonal part in d the rest may be singular, and its root have no
        # derivative. After EM, or with no such part, the smallest eigenvalue takes its place.
        sd = jnp.sqrt(diagonal_of(self.core))
        cor, floor = rescale(self.core, 1 / sd), jnp.min(self.diagonal / sd / sd)
        t, vectors = spectrum(cor)
        tol = null_tolerance(t)
        moved = mm(mm(cor - lax.stop_gradient(cor), vectors[:, 0]), vectors[:, 0])
        least = jnp.where(t[0] > tol, t[0] + moved, 0)
        shift = jnp.where((floor > 0) & (t[0] > 0.75 * floor), floor, least) / 2
        rest, half = Spectrum(t - lax.stop_gradient(shift), vectors), jnp.full_like(shift, 0.5)
        tol = jnp.where(shift > 0, 0, tol)
        root = smooth_function(nonzero_power, add_diagonal(cor, -shift), rest, (half,), tol)
        return shift * sd**2, sd[:, None] * root

    def turned(self) -> "Dense":
        """The same C in a form that holds no row of the data."""
        return self

    def given(self, y: Array, seen: Array, ridge: Array) -> Given:
        """For rows that are 0 where they are not seen."""
        return given_dense(self.core, y, seen, ridge)

    def refitted(self, indices: Array | slice, added: Array) -> tuple[Array, "Dense"]:
        """The rows and columns ``indices`` of C, plus diag(``added``): its units and its form."""
        core = add_diagonal(self.core[indices][:, indices], added)
        return jnp.ones_like(core[0]), Dense(self.diagonal[indices] + added, core)


def _by_rotations(m: Array, roots: Spectrum) -> Spectrum:
    t, vectors = jacobi(m)
    return select(t[0] > 0, Spectrum(jnp.sqrt(jnp.abs(t)), vectors), roots)


def _of_factor(m: Array, lower: Array) -> Spectrum:
    order = jnp.argsort(-diagonal_of(m))  # LAPACK loses least with the largest rows first
    lower = jnp.where(jnp.isfinite(lower), lower, 0)[order]
    lower = jnp.linalg.qr(lower.T, mode="r").T
    vectors, s, _ = thin_svd(lower)
    s = jnp.where(s > 0, s, eps(s) * jnp.max(s))  # lost in rounding, since the factor is regular
    white = mm(compose(vectors, 1 / s), lower)
    error = jnp.max(jnp.abs(add_diagonal(mm(white, white.T), -1)))
    lost = is_graded(jnp.sqrt(diagonal_of(m))) & ~(error <= _GRADED_ERROR) & is_definite(m)
    roots = Spectrum(s, vectors[jnp.argsort(order)])
    return only_where(lost, _by_rotations, (jnp.where(lost, m, 0), roots), roots)


def _roots(m: Array, lower: Array) -> Spectrum:
    """The spectrum of the square root of ``m``, whose factor is ``lower``.

    ``eigh`` errs by a rounding of the largest eigenvalue. Where that would show in the smallest, as
    with variables in very unequal units, the SVD of a factor takes over: it loses half the digits.
    Where what that gives does not whiten ``m`` either, Jacobi's rotations do.
    """
    m = lax.stop_gradient(m)
    s, _ = roots = root_spectrum(m)
    allowed = jnp.where(is_graded(diagonal_of(m)), _GRADED_ERROR, _ERROR).astype(m.dtype)
    return only_where(eps(m) * s[-1] ** 2 > allowed * s[0] ** 2, _of_factor, (m, lower), roots)
