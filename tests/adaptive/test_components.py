import itertools

import jax
import numpy as np
import pytest
from scipy import special

from jaxcorpcor._adaptive.components import Uniform
from jaxcorpcor._adaptive.tail import tail_moments


def test_mills_ratio(dtype):
    t = np.append(np.linspace(0, 60, 2001), [1e3, 1e6])
    expected = np.sqrt(np.pi / 2) * special.erfcx(t / np.sqrt(2))
    np.testing.assert_allclose(
        tail_moments(t.astype(dtype))[0], expected, rtol=40 * np.finfo(dtype).eps
    )


@jax.jit
def truncated(lower, upper):
    """The density, mean and variance for an observation of 0 with standard error 1."""
    block, z = Uniform(lower.reshape(1, 1), upper.reshape(1, 1)), 0 * lower.reshape(1, 1)
    return block.evidence(z, z + 1, block.reach(z, z + 1))[:3]


def test_far_tail(dtype):
    assert truncated(dtype(7), dtype(30))[1].item() == pytest.approx(7.13755, abs=1e-4)


def test_uniform_components_equal_quadrature(dtype):
    nodes, weights = np.polynomial.legendre.leggauss(200)
    starts, widths = (-3, -0.4, -0.01, 0, 0.3, 2, 9, 40, 500), 10.0 ** np.arange(-5, 1.5, 0.25)
    for start, width, sign in itertools.product(starts, widths, (1, -1)):
        lower, upper = float(dtype(start)), float(dtype(start + width))
        if lower == upper:
            continue
        span = min(upper - lower, 40 / max(start, 1))
        offset = span * (nodes + 1) / 2
        mass = (
            weights
            * span
            / 2
            * np.exp((max(lower, -upper, 0) ** 2 - lower**2) / 2 - offset * (lower + offset / 2))
        )
        mean = mass @ offset / mass.sum()
        sd = np.sqrt(mass @ (offset - mean) ** 2 / mass.sum())
        ends = sorted([sign * lower, sign * upper])
        density, got_mean, got_var = (v.item() for v in truncated(*map(dtype, ends)))
        tol = 1e-9 if dtype == np.float64 else 2e-5
        assert density == pytest.approx(mass.sum() / (upper - lower), rel=tol)
        assert got_mean == pytest.approx(sign * (lower + mean), rel=tol / 10, abs=tol)
        assert got_var**0.5 == pytest.approx(sd, abs=5 * tol)
