"""Writes pool.pickle: datasets, their pool, and what it gives, by the jaxcorpcor on the path."""

import pickle
from pathlib import Path

import jax
import numpy as np

import jaxcorpcor as jc

xs = np.asarray(jc.simulate.gtex_genes(jax.random.key(0), 60, donors=200, tissues=8).x)
pool = jc.learn_pool(xs)
fields, cor = jax.device_get((pool._asdict(), jc.pooled_cor(xs[:6], pool=pool).cor))
Path("pool.pickle").write_bytes(pickle.dumps((xs[:6], pool, fields, cor), 4))
