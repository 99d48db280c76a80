"""The shuffle test's null of counts: donors share their depth, and some samples are empty."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxcorpcor as jc
from jaxcorpcor.io._arrange.transforms import TRANSFORMS

from .measure import print_table

NULL_GENES = 500
DONOR_SD, SAMPLE_SD, DISPERSION = 0.7, 0.2, 0.05  # the first two are of the logarithm of depth
ESTIMATORS = {"`pooled`": {"estimator": "pooled"}, "`--se permutation`": {"se": "permutation"}}


def simulate(rng: np.random.Generator, real: np.ndarray, *, unequal: bool) -> np.ndarray:
    """Counts (genes, donors, tissues): independent genes, then the ``real`` ones at new depths.

    The means of the first run from one read in a hundred samples to a million reads in each.
    """
    _, donors, tissues = real.shape
    means = 10 ** np.append(rng.uniform(-2, 3, NULL_GENES - 60), [6] * 60)[:, None, None]
    means = means * rng.gamma(1 / DISPERSION, DISPERSION, (NULL_GENES, donors, tissues))
    means[:10] = 0
    depth = rng.lognormal(0, DONOR_SD, (donors, 1)) * rng.lognormal(0, SAMPLE_SD, (donors, tissues))
    depth[: donors // 7, ::2] = 0
    depth = depth if unequal else depth > 0
    counts = np.concatenate([rng.poisson(means * depth), rng.poisson(np.nan_to_num(real) * depth)])
    return np.where(np.isnan(real[0]), np.nan, counts)


def calls(x: np.ndarray, **options: str) -> np.ndarray:
    """Each gene's number of calls, by the whole run from a table to a summary."""
    donor, tissue = np.nonzero(~np.isnan(x[0]))
    ids = [f"D{d}-T{t}" for d, t in zip(donor, tissue, strict=True)]
    samples = pd.DataFrame({"sample_id": ids, "donor_id": donor, "tissue_id": tissue})
    table = pd.DataFrame(x[:, donor, tissue], [f"G{g}" for g in range(len(x))], ids)
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        out = Path(folder, "out.zarr")
        jc.genes.estimate(table, out, samples=samples, progress=False, **options)
        return jc.genes.summarize(out).calls.to_numpy(int)


def null_of_counts(real: np.ndarray, seed: int) -> None:
    """``real`` holds counts. Their own library sizes are taken out, by the median gene."""
    logged = np.log(real + 0.5)
    real = real / np.exp(np.median(logged - np.nanmean(logged, axis=1, keepdims=True), axis=0))
    counts, equal = (simulate(np.random.default_rng(seed), real, unequal=u) for u in (True, False))
    # A library of ten million reads, of which these genes are a sample.
    totals = counts.sum(axis=0)
    cpm = counts / np.maximum(totals, 1) * np.nanmedian(totals[totals > 0]) / 10

    def row(transform: str, given: str) -> list[str]:
        x, same = (counts, equal) if given == "counts" else (cpm, equal / 10)
        cells = []
        for options in ESTIMATORS.values():
            found, possible = (calls(v, transform=transform, **options) for v in (x, same))
            kept = found[NULL_GENES:].sum() / possible[NULL_GENES:].sum()
            cells += [f"{np.mean(found[:NULL_GENES] > 0):.1%}", f"{kept:.0%}"]
        return [f"`{transform}`", given, *cells]

    runs = [
        (t, g) for t in TRANSFORMS for g in ("counts", "CPM") if g == "counts" or "cpm" not in t
    ]
    header = [f"{name}: {what}" for name in ESTIMATORS for what in ("null genes", "calls kept")]
    print_table(["Transform", "Values", *header], (row(*run) for run in runs))
