import jax
import numpy as np

from jaxcorpcor._core.device.products import row_products, symmetric_product, wide_product
from tests.helpers import assert_close, assert_gradient, data


def test_tiles_that_do_not_divide_the_size():
    a = data(3, 1027)
    b = np.cov(data(9, 3).T) @ a
    result = np.asarray(jax.jit(symmetric_product)(a, b))
    assert np.array_equal(result, result.T)
    assert_close(result, a.T @ b, 1e-14)


def test_panels_that_do_not_divide_the_width():
    z = data(3, 9001)

    def products(z):
        frozen = jax.lax.stop_gradient(z)
        return row_products(z, lambda *span: jax.lax.dynamic_slice_in_dim(frozen, *span, axis=1))

    assert_close(jax.jit(products)(z), z @ z.T, 1e-13)
    assert_gradient(products, z, step=1e-3)


def test_slices_that_do_not_divide_the_width():
    z, y = data(3, 9001), np.linspace(1, 2, 9001)[:, None]
    assert_close(jax.jit(wide_product)(z, y), z @ y, 1e-13)
    assert_gradient(lambda z: wide_product(z, y), z, step=1e-3)
    assert wide_product(z, y[:, :0]).shape == (3, 0)
