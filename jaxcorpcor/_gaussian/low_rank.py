"""A diagonal plus a product of low rank, which needs only an m x m factorisation.

By Woodbury's identity, with the names of :class:`DiagonalPlus`,

    C⁻¹y = (y - w·Aᵀb)/D,    where b = K⁻¹A(y/ρ), which is also AC⁻¹y.

The methods are those of the dense form, which describes them. A Gaussian has D and the floor at 1.
Only a ``ShrinkageFit`` has others, with an ``InverseRoot`` for its factor. At a floor of 0 its
inverses are pseudo-inverses.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.control import rarely
from .._core.device.products import (
    add_product,
    own_products,
    stored_product,
    symmetric_product,
    wide_product,
)
from .._core.device.reductions import total
from .._core.numerics import (
    add_diagonal,
    diagonal_of,
    divide,
    eps,
    mm,
    rescale,
    tangent_product,
    with_diagonal,
)
from .._linalg.gram import is_rough, principal_rows
from .._linalg.root import divided, root_spectrum, square_root
from .._linalg.spectral import Spectrum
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
        return (jnp.where(self.floor > 0, self.floor, 1) / self.outside_core())[None, :]

    def project(self, y: Array, product: Callable[..., Array] = wide_product) -> Array:
        """Ay."""
        return product(self.z, y.T).T * self.row_scale[None, :]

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
        typical = total(lax.stop_gradient(null**2 * (diagonal_of(self.core) - self.floor)))
        # As a power of 2 it is constant between jumps, which is what a derivative takes it for.
        lift = jnp.where(regular & (typical > 0), jnp.exp2(jnp.round(jnp.log2(typical))), 0)
        floor = jnp.where(regular, self.floor, 1)
        surplus = (len(null) - 1) * jnp.log(floor) + jnp.log(floor + lift)
        return self.core + lift * (null[:, None] * null[None, :]), surplus

    def outside_core(self) -> Array:
        return jnp.where(self.diagonal == 0, 1, self.diagonal)

    def matrix(self, scale: Array) -> Array:
        a = self.a * scale[None, :]
        return add_diagonal(symmetric_product(self.weight * a, a), self.diagonal * scale**2)

    def times(self, y: Array) -> Array:
        return self.expand(self.diagonal[None, :] * y, self.weight * self.project(y))

    def solve(self, factor: Factor, y: Array) -> Array:
        s, b = _solved(self, factor, y, regular=False)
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
        return _squares(self, *_solved(self, factor, y, regular=False))

    def _inverse_rows(self, factor: Factor) -> tuple[Array, Array]:
        """c and B, for C⁻¹ = 1/D + c·BᵀB."""
        root, regular = factor.inverse_root(), self.floor > 0
        root = jnp.where(regular, root, mm(root.T, jnp.where(regular, 0, root)))
        rows = mm(root * self.row_scale[None, :], self.z) * self.over_rho()
        return divide(-self.weight, self.floor, 1.0), rows

    def inverse(self, factor: Factor, scale: Array) -> Array:
        c, rows = self._inverse_rows(factor)
        rows = rows * scale[None, :]
        return add_diagonal(symmetric_product(c * rows, rows), divide(scale**2, self.diagonal))

    def inverse_diagonal(self, factor: Factor) -> Array:
        c, rows = self._inverse_rows(factor)
        return divide(1.0, self.diagonal) + c * jnp.sum(rows**2, axis=0)

    def whitened(self, factor: Factor, y: Array, scale: Array, *, undo: bool) -> Array:
        """With S² = K, C^(1/2) = I + w·Aᵀ(I + S)⁻¹A and C^(-1/2) = I - w·Aᵀ(S + S²)⁻¹A."""
        m = self.lifted()[0]
        frozen = lax.stop_gradient(m)
        roots = Spectrum(jnp.sqrt(diagonal_of(frozen)), jnp.eye(len(m), dtype=m.dtype))
        unturned = jnp.any(jnp.abs(with_diagonal(frozen, 0)) > 0)
        roots = rarely(unturned, lambda _: root_spectrum(frozen, 1), roots)
        root = square_root(m, roots)
        if undo:
            # Times 1: XLA's GPU compiler fails on rows that a batch of small forms shares.
            y = y * self.floor
            scores = divided(self.project(y), add_diagonal(root, 1), roots, lambda s: 1 + s)
        else:
            scores = -divided(self.project(y), root + m, roots, lambda s: s + s * s)
        return self.expand(y, self.weight * scores)

    def colored(self, factor: Factor, noise: Array, scale: Array) -> Array:
        return self.whitened(factor, noise, scale, undo=True)

    def summands(self, factor: Factor) -> tuple[Array, Array, Array]:
        return self.diagonal, self.weight, self.a

    def low_rank(self) -> tuple[Array, Array]:
        # Just above 0 the root has a derivative, and that of its square is right.
        weight = self.weight + jnp.where(self.weight > 0, 0, eps(self.z) ** 2)
        return self.diagonal, jnp.sqrt(weight) * self.turned().z.T

    def given(self, y: Array, seen: Array, ridge: Array) -> Given:
        return given_low_rank(self.diagonal, self.weight, self.a, self.null, y, seen, ridge)

    def refitted(self, indices: Array | slice, added: Array) -> tuple[Array, "Form"]:
        diagonal = self.diagonal[indices] + added
        return diagonal_plus(diagonal, self.weight, self.z[:, indices], self.row_scale, self.null)

    def turned(self, *, seen: bool = True) -> "DiagonalPlus":
        """Its rows are A's principal components, so its core is diagonal.

        Unless they are to be ``seen`` one by one, derivatives hold the turn still.
        """
        root, size = jnp.sqrt(self.over_rho()), divide(self.weight, self.floor)
        z, products = principal_rows(self.z * root, self.row_scale, size, seen)
        core, ones = add_diagonal(self.weight * products, self.floor), jnp.ones_like(self.null)
        return self._replace(core=core, z=z / root, row_scale=ones, null=0 * ones)


Form = Dense | DiagonalPlus


def diagonal_plus(
    diagonal: Array, weight: Array, z: Array, u: Array, null: Array
) -> tuple[Array, Form]:
    """diag(D) + w·AᵀA for A = diag(u) z: its units, and whichever form has the smaller core.

    The low-rank form is in the units in which D is 1. D may be one number.
    """
    ones = jnp.ones_like(z[0])
    if len(z) >= len(ones):
        products = own_products((z * u[:, None]).T, exactly=False)
        return ones, Dense(diagonal * ones, add_diagonal(weight * products, diagonal))
    unit = jnp.sqrt(diagonal)
    # One number goes to the rows, and XLA then finds any products of z that it already has.
    z, u = (z * (1 / unit)[None, :], u) if unit.ndim else (z, u / unit)
    core = add_diagonal(weight * rescale(own_products(z, exactly=False), u), 1)
    form = DiagonalPlus(ones, core, jnp.ones_like(weight), weight, z, u, null)
    # Beside strong factors, only rows at right angles keep the digits of the weak directions.
    return unit * ones, rarely(
        is_rough(jnp.linalg.norm(lax.stop_gradient(core)), len(ones)),
        jax.checkpoint(lambda f: f.turned(seen=False)),
        form,
    )


def _core_solve(factor: Factor, rows: Array) -> Array:
    return factor.half_solve(factor.half_solve(rows), second=True)


def _solved(
    c: DiagonalPlus,
    factor: Factor,
    y: Array,
    *,
    regular: bool = True,
    product: Callable[..., Array] = wide_product,
) -> tuple[Array, Array]:
    """s = C⁻¹y and b = As. Unless C is known to be ``regular``, that may be a pseudo-inverse."""
    b = _core_solve(factor, c.project(y * c.over_rho(), product))
    scores = -c.weight * b
    if not regular:
        shrunk = c.floor > 0
        scores = jnp.where(shrunk, scores, _core_solve(factor, jnp.where(shrunk, 0, b)))
        y = jnp.where(c.diagonal[None, :] != 0, y, 0)
    return c.expand(y, scores) * (1 / c.outside_core())[None, :], b


def _squares(c: DiagonalPlus, s: Array, b: Array) -> Array:
    """sᵀCs, in which nothing cancels, and which an error in b changes only in second order."""
    return total(s**2 * c.diagonal[None, :], axis=1) + c.weight * total(b**2, axis=1)


@jax.custom_jvp
def _distance(c: DiagonalPlus, factor: Factor, y: Array) -> Array:
    """A difference takes one pass over A, not two, but cancels for a y like the rows of A."""
    if not isinstance(factor, Cholesky):
        return _squares(c, *_solved(c, factor, y))
    half, whole = factor.half_solve(c.project(y)), jnp.sum(y**2, axis=1)
    quick = whole - c.weight * jnp.sum(half**2, axis=1)
    # Rounding in K is magnified by as much as each pivot is below its diagonal entry.
    growth = diagonal_of(c.core) / diagonal_of(factor.upper) ** 2
    size = whole + c.weight * jnp.sum(half**2 * growth[None, :], axis=1)

    def exact(_: Array) -> Array:
        b = factor.half_solve(half, second=True)
        return _squares(c, c.expand(y, -c.weight * b), b)

    return rarely(~jnp.all(size * eps(y) ** _LOST_DIGITS <= quick), exact, quick)


@_distance.defjvp
def _distance_jvp(primals: Any, tangents: Any) -> Any:
    """2 sᵀdy - sᵀdC s, which takes one large product and nothing of the factor's derivative."""
    c, (dc, _, dy) = primals[0], tangents
    s, b = _solved(*primals, product=stored_product)
    # b is row_scale · zs, so that the second term needs no product of its own.
    moved = c.row_scale[None, :] * tangent_product(dc.z, s.T).T
    moved = moved + divide(dc.row_scale, c.row_scale)[None, :] * b
    of_a = jnp.sum((dc.weight * b + 2 * c.weight * moved) * b, axis=1)
    return _squares(c, s, b), jnp.sum(s * (2 * dy - dc.diagonal[None, :] * s), axis=1) - of_a
