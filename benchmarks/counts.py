"""The shuffle test's null of counts: donors share their depth, and some samples are empty."""

import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import jaxcorpcor as jc

from .measure import print_table

NULL_GENES = 500
DONOR_SD, SAMPLE_SD, DISPERSION = 0.7, 0.2, 0.05  # the first two are of the logarithm of depth
TRANSFORMS = "auto", "log2", "log-cpm", "rank-normal"
KINDS = "Unequal depth", "Mitochondrial share", "A factor in a quarter"
ESTIMATORS: dict[str, dict[str, str]] = {"Default": {}, "CorShrink": {"estimator": "corshrink"}}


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


def null_share(rng: np.random.Generator, kind: str, donors: int, tissues: int) -> float:
    """Of the independent genes that the default run calls. A quarter of all are set apart."""
    genes, apart = 4 * NULL_GENES, NULL_GENES
    means = 10 ** rng.uniform(-1.5, 3.3, (genes, 1, 1)) * rng.lognormal(0, 0.3, (genes, 1, tissues))
    dispersion = rng.lognormal(np.log(0.1), 0.7, (genes, 1, 1))
    means = means * rng.gamma(1 / dispersion, dispersion, (genes, donors, tissues))
    if kind == KINDS[1]:  # 13 genes take about half of the reads
        means[:13] = means.sum(axis=0) / 13 * rng.lognormal(0, 0.8, (donors, 1))
    if kind == KINDS[2]:
        means[:apart] *= np.exp(rng.normal(size=(donors, 1)) * rng.uniform(0.2, 1, (apart, 1, 1)))
    depth = rng.lognormal(0, DONOR_SD, (donors, 1)) * rng.lognormal(0, SAMPLE_SD, (donors, tissues))
    return float(np.mean(calls(rng.poisson(means * depth).astype(float))[apart:] > 0))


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
