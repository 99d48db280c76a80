"""Writes models.pickle: Gaussians, fits and adapters of release 0.4, with what they gave."""

import pickle
from pathlib import Path

import jax
import numpy as np

import jaxcorpcor as jc

jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
x = (rng.normal(size=(12, 7)) + rng.normal(size=(12, 1))) * np.arange(1, 8)
gaps, labels = np.where(rng.random(x.shape) < 0.15, np.nan, x), np.arange(12) % 2
calls = [
    (jc.gaussian_fit(x), "log_prob", x),
    (jc.gaussian_fit(x[:5]), "whiten", x),
    (jc.gaussian_fit(x[:5], target="identity"), "condition", gaps),
    (jax.vmap(jc.gaussian_fit)(x.reshape(3, 4, 7)), "mahalanobis", x[:, None]),
    (jc.shrinkage_fit(x[:5]), "whiten", x),
    (jc.shrinkage_fit(gaps, missing="em"), "condition", gaps),
    (jc.sklearn.ShrinkageCovariance().fit(x), "mahalanobis", x),
    (jc.sklearn.ShrinkageImputer().fit(x[:5]), "transform", gaps),
    (jc.sklearn.ShrinkageLDA().fit(x, labels), "predict_proba", x),
    (jc.sklearn.ShrinkageRegression().fit(x[:, 1:], x[:, 0]), "predict", x[:, 1:]),
]
gave = [np.array(getattr(model, name)(rows)) for model, name, rows in calls]
Path("models.pickle").write_bytes(pickle.dumps((x, calls, gave), 4))
