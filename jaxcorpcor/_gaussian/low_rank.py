"""A diagonal plus a product of low rank, which needs only an m x m factorisation.

By Woodbury's identity, with the names of :class:`DiagonalPlus`,

    C⁻¹y = (y - w·Aᵀb)/D,    where b = K⁻¹A(y/ρ), which is also AC⁻¹y.

The methods are those of the dense form, which describes them. At a floor of 0 the inverses are
pseudo-inverses, and a column of A must be 0 unless its D is.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.control import rarely
from .._core.device.products import add_product, own_products, symmetric_product, wide_product
from .._core.numerics import (
    add_diagonal,
    diagonal_of,
    divide,
    eps,
    mm,
    rescale,
    sqrt,
    tangent_product,
)
from .._linalg.root import divided, root_spectrum, square_root
from .conditional import Given, given_low_rank
from .dense import Dense
from .factor import Cholesky, Factor

# A distance is computed again, as a sum of squares, if it may have lost more than this part of
# the dtype's digits.
_LOST_DIGITS = 0.3


class DiagonalPlus(NamedTuple):
    """C = diag(D) + w·AᵀA, for A = diag(``row_scale``) z of shape (m, p), m < p.

    Attributes:
        diagonal: D = floor·ρ.
        core: K = floor·I + w·A diag(ρ)⁻¹Aᵀ.
        weight: w, kept apart from A, where its square root would have no derivative at 0.
        null: A unit vector with Aᵀnull = 0, as centring leaves one; or else 0.
    """

    diagonal: Array
    core: Array
    floor: Array
    weight: Array
    z: Array
    row_scale: Array
    null: Array

    @property
    def a(self) -> Array:
        return self.z * self.row_scale[:, None]

    def over_rho(self) -> Array:
        """1/ρ, as a row."""
        floor = jnp.where(self.floor > 0, self.floor, 1)
        return jnp.where(self.diagonal == 0, 1, floor * self._per_unit() ** 2)[None, :]

    def _per_unit(self) -> Array:
        """D^(-1/2), and 1 for 0. The derivative of 1/D itself would leave the range far sooner."""
        return 1 / jnp.sqrt(self.outside_core())

    def _precision(self) -> Array:
        """1/D, and 0 for 0."""
        return jnp.where(self.diagonal == 0, 0, self._per_unit() ** 2)

    def project(self, y: Array) -> Array:
        """Ay."""
        return wide_product(self.z, y.T).T * self.row_scale[None, :]

    def expand(self, y: Array, scores: Array) -> Array:
        """y + Aᵀscores."""
        return add_product(y, scores * self.row_scale[None, :], self.z)

    def least_eigenvalue(self) -> Array:
        return self.floor / jnp.max(diagonal_of(self.core))

    def lifted(self) -> tuple[Array, Array]:
        """K's eigenvalue along ``null`` is raised to a typical size.

        Aᵀ removes that direction, so no result changes. Left at the floor, it would dwarf the
        others in a function of K, and cost them most of their float32 digits.
        """
        regular, null = self.floor > 0, self.null
        typical = jnp.sum(lax.stop_gradient(null**2 * (diagonal_of(self.core) - self.floor)))
        lift, floor = jnp.where(regular, typical, 0), jnp.where(regular, self.floor, 1)
        surplus = len(null) * jnp.log(floor) + jnp.log1p(lift / floor)
        return self.core + lift * (null[:, None] * null[None, :]), surplus

    def outside_core(self) -> Array:
        return jnp.where(self.diagonal == 0, 1, self.diagonal)

    def matrix(self, scale: Array) -> Array:
        a = self.a * scale[None, :]
        return add_diagonal(symmetric_product(self.weight * a, a), self.diagonal * scale**2)

    def times(self, y: Array) -> Array:
        return self.expand(self.diagonal[None, :] * y, self.weight * self.project(y))

    def solve(self, factor: Factor, y: Array) -> Array:
        s, b = _solved(self, factor, y)
        if s.dtype != jnp.float32:
            return s
        # Along a strong factor s is a small difference of large terms. The error is slight beside
        # s, but would show once that is multiplied by C again. So restore As = b.
        c, factor, b, frozen = lax.stop_gradient((self, factor, b, s))
        error = jnp.where(c.floor > 0, c.weight * (b - c.project(frozen)), 0)
        return s + c.over_rho() * mm(_core_solve(factor, error), c.a)

    def distance(self, factor: Factor, y: Array, *, regular: bool = True) -> Array:
        if regular:
            return _distance(self, factor, y)
        return _squares(self, *_solved(self, factor, y))

    def _inverse_rows(self, factor: Factor) -> tuple[Array, Array]:
        """c and B, for C⁻¹ = 1/D + c·BᵀB."""
        root, regular = factor.inverse_root(), self.floor > 0
        root = jnp.where(regular, root, mm(root.T, jnp.where(regular, 0, root)))
        rows = mm(root * self.row_scale[None, :], self.z) * self.over_rho()
        return divide(-self.weight, self.floor, 1.0), rows

    def inverse(self, factor: Factor, scale: Array) -> Array:
        c, rows = self._inverse_rows(factor)
        rows = rows * scale[None, :]
        return add_diagonal(symmetric_product(c * rows, rows), self._precision() * scale**2)

    def inverse_diagonal(self, factor: Factor) -> Array:
        c, rows = self._inverse_rows(factor)
        return self._precision() + c * jnp.sum(rows**2, axis=0)

    def whitened(self, y: Array, scale: Array, *, undo: bool) -> Array:
        """With U = √w·AD^(-1/2) and S² = I + UUᵀ, which is K over its floor, I + UᵀU has the
        square root I + Uᵀ(I + S)⁻¹U, and the inverse of that is I - Uᵀ(S + S²)⁻¹U.
        """
        m, per_unit = self.lifted()[0] / self.floor, self._per_unit()[None, :]
        roots = root_spectrum(m, 1)
        root = square_root(m, roots)
        if undo:
            plus_1 = add_diagonal(root, 1)
            scores = divided(self.project(y * per_unit), plus_1, roots, lambda s: 1 + s)
            return self.expand(y / per_unit, self.weight * scores)
        scores = divided(self.project(y * per_unit**2), root + m, roots, lambda s: s + s * s)
        return self.expand(y, -self.weight * scores) * per_unit

    def colored(self, factor: Factor, noise: Array, scale: Array) -> Array:
        return self.whitened(noise, scale, undo=True)

    def summands(self, factor: Factor) -> tuple[Array, Array, Array]:
        return self.diagonal, self.weight, self.a

    def low_rank(self) -> tuple[Array, Array]:
        return self.diagonal, sqrt(self.weight) * self.a.T

    def given(self, y: Array, seen: Array, ridge: Array) -> Given:
        return given_low_rank(self.diagonal, self.weight, self.a, self.null, y, seen, ridge)

    def marginal(self, indices: Array) -> "Form":
        return diagonal_plus(
            self.diagonal[indices], self.weight, self.z[:, indices], self.row_scale, self.null
        )

    def plus(self, d: Array) -> "Form":
        return diagonal_plus(self.diagonal + d, self.weight, self.z, self.row_scale, self.null)


Form = Dense | DiagonalPlus


def diagonal_plus(
    diagonal: Array,
    weight: Array,
    z: Array,
    row_scale: Array,
    null: Array,
    gram: Array | None = None,
) -> Form:
    """diag(D) + w·AᵀA in whichever form has the smaller core. ``gram`` is AD⁻¹Aᵀ, if at hand."""
    if len(z) >= len(diagonal):
        products = own_products((z * row_scale[:, None]).T, exactly=False)
        return Dense(diagonal, add_diagonal(weight * products, diagonal))
    if gram is None:
        scaled = z * (1 / jnp.sqrt(diagonal))[None, :]
        gram = rescale(own_products(scaled, exactly=False), row_scale)
    core = add_diagonal(weight * gram, 1)
    return DiagonalPlus(diagonal, core, jnp.ones_like(weight), weight, z, row_scale, null)


def _core_solve(factor: Factor, rows: Array) -> Array:
    return factor.half_solve(factor.half_solve(rows), second=True)


def _solved(c: DiagonalPlus, factor: Factor, y: Array) -> tuple[Array, Array]:
    """s = C⁻¹y and b = As."""
    b = _core_solve(factor, c.project(y * c.over_rho()))
    regular = c.floor > 0
    scores = jnp.where(regular, -c.weight * b, _core_solve(factor, jnp.where(regular, 0, b)))
    on_diagonal = c.diagonal[None, :] != 0
    s = c.expand(jnp.where(on_diagonal, y, 0), scores)
    return s * c._per_unit()[None, :] ** 2, b


def _squares(c: DiagonalPlus, s: Array, b: Array) -> Array:
    """sᵀCs, in which nothing cancels, and which an error in b changes only in second order."""
    return jnp.sum(s**2 * c.diagonal[None, :], axis=1) + c.weight * jnp.sum(b**2, axis=1)


@jax.custom_jvp
def _distance(c: DiagonalPlus, factor: Factor, y: Array) -> Array:
    """A difference takes one pass over A, not two, but cancels for a y like the rows of A."""
    if not isinstance(factor, Cholesky):
        return _squares(c, *_solved(c, factor, y))
    # From here on y is made from scaled, so that only one of the two is stored.
    scaled, rho = y * c.over_rho(), 1 / c.over_rho()
    half, whole = factor.half_solve(c.project(scaled)), jnp.sum(scaled**2 * rho, axis=1)
    quick = whole - c.weight * jnp.sum(half**2, axis=1)
    # Rounding in K is magnified by as much as each pivot is below its diagonal entry.
    growth = diagonal_of(c.core) / diagonal_of(factor.upper) ** 2
    size = whole + c.weight * jnp.sum(half**2 * growth[None, :], axis=1)

    def exact(_: Array) -> Array:
        b = factor.half_solve(half, second=True)
        return _squares(c, c.expand(scaled * rho, -c.weight * b) * c._precision()[None, :], b)

    return rarely(~jnp.all(size * eps(y) ** _LOST_DIGITS <= quick), exact, quick / c.floor)


@_distance.defjvp
def _distance_jvp(primals: Any, tangents: Any) -> Any:
    """2 sᵀdy - sᵀdC s, which takes one large product and nothing of the factor's derivative."""
    c, (dc, _, dy) = primals[0], tangents
    s, b = _solved(*primals)
    # b is row_scale · zs, so that the second term needs no product of its own.
    moved = c.row_scale[None, :] * tangent_product(dc.z, s.T).T
    moved = moved + divide(dc.row_scale, c.row_scale)[None, :] * b
    of_a = jnp.sum((dc.weight * b + 2 * c.weight * moved) * b, axis=1)
    return _squares(c, s, b), jnp.sum(s * (2 * dy - dc.diagonal[None, :] * s), axis=1) - of_a
