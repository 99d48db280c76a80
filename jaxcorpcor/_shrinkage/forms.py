"""R* = λI + (1 - λ)AᵀA as one of a Gaussian's two forms, in which λ may be 0."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.device.reductions import count, every
from .._core.numerics import as_correlation, diagonal_mask, mm, rescale, symmetrize
from .._core.requirements import require
from .._gaussian.dense import Dense
from .._gaussian.factor import InverseRoot
from .._gaussian.low_rank import DiagonalPlus, Form
from .._linalg.inverse import inverse_root
from .._sample.moments import Standardized


def dense_form(lam: Array, cor: Array) -> Dense:
    """For R* itself."""
    return Dense(jnp.broadcast_to(lam, len(cor)), cor)


def tall_form(lam: Array, gram: Array) -> Dense:
    """For the p x p matrix AᵀA."""
    return dense_form(lam, as_correlation((1 - lam) * gram))


def _diagonal(lam: Any, varies: Any, eps_share: Any, xp: Any = jnp) -> Any:
    """With ``eps`` the columns of A are shorter than 1, and the diagonal makes up for it."""
    return xp.where(varies, lam if eps_share is None else lam + (1 - lam) * eps_share, 1)


def wide_form(lam: Array, gram: Array, data: Standardized, row_scale: Array) -> DiagonalPlus:
    """For the n x n matrix AAᵀ, where A = diag(``row_scale``) z."""
    # λ is broadcast once for each shape, so that a reverse pass has one sum for each.
    diagonal = _diagonal(jnp.broadcast_to(lam, data.sd.shape), data.sd > 0, data.eps_share)
    null = row_scale / jnp.sqrt(data.h)
    form = DiagonalPlus(diagonal, gram, lam, 1 - lam, data.z, row_scale, null)
    if data.eps_share is not None:
        shortened = rescale(symmetrize(mm(data.z * form.over_rho(), data.z.T)), row_scale)
        gram = jnp.where(every(data.eps_share <= 0), gram, shortened)
    cells = jnp.broadcast_to(lam, gram.shape)
    return form._replace(core=(1 - cells) * gram + jnp.where(diagonal_mask(len(gram)), cells, 0))


def pseudo_factor(r: Form, lam: Array) -> tuple[InverseRoot, Array]:
    """The factor of the core and its log-determinant, -inf if R* is singular.

    At λ = 0 the form's inverses are then pseudo-inverses.
    """
    core, surplus = r.lifted()
    root, _, logdet, rank = inverse_root(core, lam > 0)
    regular = (lam > 0) | (rank == count(r.diagonal == 0))
    require(
        ~jnp.isnan(root[-1, -1]),
        "The shrunk correlation matrix is singular to rounding, or the fit holds NaN. "
        "Raise lam, use float64, or pass lam=0 for the pseudo-inverse.",
    )
    return InverseRoot(root), jnp.where(regular, logdet - surplus, -jnp.inf)


class Factored(tuple):
    """How pickles of releases up to 0.3 hold R*. The first release names this class."""

    def __new__(cls, *fields: Any) -> "Factored":
        return super().__new__(cls, (*fields, *[None] * (6 - len(fields))))

    def migrated(self) -> tuple[Form, Any]:
        """The form, and whether it has ``eps``. By NumPy, which keeps float64 and takes a batch."""
        lam, core, z, row_scale, varies, eps_share = self
        column: Any = np.asarray(lam)[..., None]
        if z is None:
            return Dense(column.repeat(core.shape[-1], axis=-1), core), None
        u: Any = np.asarray(row_scale)
        share = None if eps_share is None else np.asarray(eps_share)
        diagonal, null = (
            _diagonal(column, varies, share, np),
            u / np.sqrt(np.vecdot(u, u))[..., None],
        )
        form = DiagonalPlus(diagonal, core, lam, 1 - column[..., 0], z, u, null)
        return form, None if share is None else np.any(share > 0, axis=-1)
