"""Writes fits.pickle: wide and tall batches of fits, as the jaxcorpcor on the path pickles them."""

import functools
import pickle
from pathlib import Path

import jax
import numpy as np

import jaxcorpcor as jc

jax.config.update("jax_enable_x64", True)
xs = np.random.default_rng(0).normal(size=(2, 9, 6))
xs[..., 2] = 0.5
fit = functools.partial(jc.shrinkage_fit, lam=0.3, lam_var=0.5)
fits = {
    (n, eps): jax.device_get(jax.vmap(functools.partial(fit, eps=eps))(xs[:, :n]))
    for n, eps in ((4, None), (4, 0.1), (9, 0.1))
}
Path("fits.pickle").write_bytes(pickle.dumps((xs, fits), 4))
