import jax
import numpy as np

from jaxcorpcor._linalg.products import row_products, symmetric_product, wide_product
from tests.helpers import assert_close, assert_gradient, data


def test_tiles_that_do_not_divide_the_size():
    a = data(3, 1027)
    b = np.cov(data(9, 3).T) @ a
    result = np.asarray(jax.jit(symmetric_product)(a, b))
    assert np.array_equal(result, result.T)
    assert_close(result, a.T @ b, 1e-14)


def test_panels_that_do_not_divide_the_width():
    x, scale = data(3, 9001), np.linspace(1, 2, 9001)
    z = x * scale

    def products(x):
        return row_products(lambda x, scale: x * scale[None, :], x, scale)

    assert_close(jax.jit(products)(x), z @ z.T, 1e-13)
    assert_gradient(products, x, step=1e-3)
    assert_close(jax.jit(wide_product)(z, scale[:, None]), z @ scale[:, None], 1e-13)
