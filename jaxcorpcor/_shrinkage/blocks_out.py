"""The likelihood of blocks of consecutive rows, each under the fit to the rows not near it.

One eigendecomposition for each block gives it at every λ. With T = AᵀA from the other rows and y a
held-out row, the distance is yᵀ(λI + cT)⁻¹y for c = 1 - λ. When p > n that is
(‖y‖² - c·(Ay)ᵀ(λI + cAAᵀ)⁻¹(Ay))/λ, which needs only the products between rows.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import logit

from .._core.device.backend import map_items
from .._core.numerics import clip, diagonal_of, divide, mm, rescale, sqrt, with_diagonal
from .._linalg.spectral import spectrum
from .._sample.folds import blocks
from .._sample.moments import Standardized
from .intensity import is_wide, row_scale
from .rows_out import Terms

# With fewer, each fit lacks so many rows that λ comes out too large.
_BLOCKS = 10
# So many independent rows establish one principal direction.
_ROWS_PER_DIRECTION = 8
# Of the variance outside those: the best λ in the median brain scan whose rows are not determined.
_LEAST_PART = 1 / 3
_MOST = 0.9  # for data that are far larger than their target
# A λ this far below the stand-in shows determined rows.
_DETERMINED = 1 / 10


def _with_slopes(terms: Callable[[Array], Any]) -> Callable[[Array], Terms]:
    def at(u: Array) -> Terms:
        values, slopes = jax.jvp(terms, (u,), (jnp.ones_like(u),))
        return Terms(*values, *slopes)

    return at


class Blocks(NamedTuple):
    """All but the last three hold one item per block, in the eigenvectors of its T or AAᵀ."""

    values: Array
    scatter: Array  # that matrix itself: diagonal, but for its derivative
    held: Array  # y or Ay for each row, times the root of its weight
    weight: Array
    squares: Array | None  # Σ w‖y‖², if p > n
    columns: Array  # that vary
    rows: Array
    f: Array

    def _terms(self, u: Array, t: Array, solved: Callable[[Array, Array], Array]) -> Any:
        lam, c = jax.nn.sigmoid(u), jax.nn.sigmoid(-u)
        distance = solved(lam + c * t, c)
        if self.squares is not None:
            distance = (jnp.sum(self.squares) - c * distance) / lam
        logdet = mm(self.weight, jnp.sum(jnp.log1p(c * t / lam), axis=1))
        return distance, logdet + self.columns * jax.nn.log_sigmoid(u)

    def at_any_logit(self) -> Callable[[Array], Terms]:
        """The terms as a function of logit λ, with what does not depend on it done beforehand."""
        energy = jnp.sum(self.held**2, axis=2)
        return _with_slopes(lambda u: self._terms(u, self.values, lambda e, _: jnp.sum(energy / e)))

    def terms(self, u: Array) -> Terms:
        """The same, with first derivatives in the data."""
        change = self.scatter - lax.stop_gradient(self.scatter)

        def solved(e: Array, c: Array) -> Array:
            y = self.held / e[:, :, None]
            apart = jax.vmap(lambda m, y: mm(with_diagonal(m, 0), y))(change, y)
            return jnp.sum(y * (self.held - c * apart))

        return _with_slopes(lambda u: self._terms(u, self._moving_values(), solved))(u)

    def _moving_values(self) -> Array:
        return self.values + jax.vmap(diagonal_of)(self.scatter - lax.stop_gradient(self.scatter))

    def unless_determined(self, u: Array) -> Array:
        """logit λ, or a stand-in where the other rows determine each block.

        Filtering and nuisance regression leave a series fewer dimensions than columns. Every block
        then lies in the span of the rest, as a new recording would not, and λ comes out near 0. The
        stand-in is the λ of least squared error in normal data, kept between a part and the whole
        of the variance outside the directions that the rows establish. It fades out between two and
        three independent rows a column, where a low rank is taken to be real.
        """
        t, independent, lam = self._moving_values(), self.rows / self.f, jax.nn.sigmoid(u)
        place = jnp.arange(t.shape[1], 0, -1, dtype=t.dtype)
        outside = clip(place - independent / _ROWS_PER_DIRECTION, 0, 1)
        rest, trace, squares = (
            mm(self.weight, jnp.sum(t * v, axis=1)) for v in (outside[None], 1, t)
        )
        rest = jnp.minimum(divide(rest, self.columns), _MOST)
        plain = divide(trace**2 / self.rows, squares - divide(trace**2, self.columns))
        stand_in = clip(plain, _LEAST_PART * rest, rest)
        stand_in = stand_in * clip(3 - divide(independent, self.columns), 0, 1)
        stand_in = clip(2 * (stand_in - lam / _DETERMINED), 0, stand_in)
        return jnp.where(stand_in > lam, logit(jnp.where(stand_in > lam, stand_in, 0.5)), u)


def blocks_of(data: Standardized, gram: Array, f: Array) -> Blocks:
    """For standardised data, the smaller of their Gram matrices, and their mean f."""
    w, wide = data.w, is_wide(data)
    folds = blocks(w > 0, f, _BLOCKS)
    products = rescale(gram, divide(1.0, row_scale(data))) if wide else gram

    def one(fold: tuple[Array, Array, Array]) -> tuple[Any, ...]:
        train, held, held_w = fold
        v = jnp.where(train, w, 0)
        v = divide(v, jnp.sum(v))
        scale, root, squares = sqrt(divide(v, 1 - mm(v, v))), sqrt(held_w), None
        if wide:
            mean = mm(products, v)
            centered = products - mean[:, None] - mean[None, :] + mm(v, mean)
            scatter, y = rescale(centered, scale), centered[held] * scale[None, :]
            squares = mm(held_w, diagonal_of(centered)[held])
        else:
            centered = data.z - mm(v, data.z)[None, :]
            a = centered * scale[:, None]
            scatter, y = mm(a.T, a), centered[held]
        t, vectors = spectrum(scatter)
        rotated, y = mm(vectors.T, mm(scatter, vectors)), mm(y * root[:, None], vectors)
        return jnp.maximum(t, 0), rotated, y.T, jnp.sum(held_w), squares

    items = folds.train, jnp.minimum(folds.held, len(w) - 1), folds.of(w, 0)
    rows = jnp.sum(w > 0, dtype=w.dtype)
    values, scatter, held, weight, squares = map_items(one, items, len(w) * len(gram))
    return Blocks(values, scatter, held, weight, squares, jnp.sum(data.own_share), rows, f)
