"""Writes results.pickle: one of each result class, as the jaxcorpcor on the path pickles it."""

import pickle
import tempfile
from pathlib import Path

import jax
import numpy as np
import pandas as pd

import jaxcorpcor as jc
from jaxcorpcor import io, labeled
from jaxcorpcor.sklearn import ShrinkageCovariance

jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
x = rng.normal(size=(12, 4)) + rng.normal(size=(12, 1))
r, s, frame = np.corrcoef(x.T), np.cov(x.T), pd.DataFrame(x, columns=list("abcd"))
stack = np.stack([np.corrcoef(x[i:].T) for i in range(6)])
results = {
    "fit": jc.shrinkage_fit(x),
    "wide fit": jc.shrinkage_fit(x.T),
    "EM fit": jc.shrinkage_fit(np.where(x > 2, np.nan, x), missing="em"),
    "labeled fit": labeled.shrinkage_fit(frame),
    "labeled oas": labeled.oas(frame),
    "sklearn": ShrinkageCovariance().fit(x),
    "matrix": jc.corshrink_data(x),
    "vector": jc.corshrink_vector(r[0, 1:], 12),
    "across": jc.corshrink_across(stack, 12, prior="normal"),
    "svd": jc.fast_svd(x),
    "rank": jc.rank_condition(x),
    "nearest": jc.nearest_correlation(r),
    "moments": jc.wt_moments(x),
    "cov": jc.decompose_cov(s),
    "invcov": jc.decompose_invcov(s),
    "ledoit_wolf": jc.ledoit_wolf(x),
    "lasso": jc.graphical_lasso(r, 0.1),
    "pdsce": jc.pdsce(r, 0.1),
    "penalty": jc.cross_validate_penalty(jc.threshold_cor, x, [0.1, 0.3], folds=2),
    "genes": jc.simulate.gtex_genes(jax.random.key(0), 1, donors=9, tissues=3),
}
with tempfile.TemporaryDirectory() as folder:
    path = Path(folder, "file")
    path.write_text("a,b\n1,2\n3,5\n")
    results["table"] = io.read_table(path)
    path.write_text("#1.2\n1\t2\nName\tDescription\ta\tb\ng\tG\t1\t2\n")
    results["gct"] = io.read_gct(path)

# Beside each, the names and values of what it holds, in plain containers.
fields = {}
for key, result in results.items():
    names = getattr(result, "_fields", None) or dir(getattr(result, "_result", result))
    values = {name: getattr(result, name) for name in names if not name.startswith("_")}
    fields[key] = {name: np.asarray(v) for name, v in values.items() if hasattr(v, "shape")}
Path("results.pickle").write_bytes(pickle.dumps((x, results, fields), 4))
