"""Genes to work on, read with NumPy alone: the real ones where they are at hand."""

import csv
import functools
import gzip
import os
from pathlib import Path

import jax
import numpy as np

import jaxcorpcor as jc

FOLDER = "JAXCORPCOR_TEST_DATA"  # the environment variable that names it


def real_folder() -> Path | None:
    """Of the two cuts of GTEx v8 and their sample attributes."""
    folder = Path(os.environ.get(FOLDER, ""), "data/gtex_v8")
    return folder if folder.is_dir() else None


def _real(folder: Path) -> np.ndarray:
    with open(folder / "sample_attributes.tsv") as file:
        rows = csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE)
        tissue_of = {row["SAMPID"]: row["SMTSD"] for row in rows}
    found = []
    for name in ("tpm_49_genes.gct.gz", "reads_59_genes.gct.gz"):
        with gzip.open(folder / name, "rt") as file:
            (_, _, *samples), *genes = (line.split() for line in list(file)[2:])
        donor = np.unique([s.split("-")[1] for s in samples], return_inverse=True)[1]
        tissue = np.unique([tissue_of[s] for s in samples], return_inverse=True)[1]
        found.append(np.full((len(genes), donor.max() + 1, tissue.max() + 1), np.nan))
        found[-1][:, donor, tissue] = np.array([gene[-len(samples) :] for gene in genes], float)
    return np.concatenate(found)


@functools.cache
def expression(small: bool = False) -> np.ndarray:
    """(genes, donors, tissues), as a file holds them."""
    if (folder := real_folder()) and not small:
        return _real(folder)
    count, donors, tissues = (12, 60, 6) if small else (108, 948, 54)
    x = jc.simulate.gtex_genes(jax.random.key(0), count, donors=donors, tissues=tissues).x
    return np.maximum(np.exp2(np.asarray(x, float)) - 0.5, 0).round(3)


def genes(count: int, small: bool = False) -> np.ndarray:
    """Those on the log scale in float32, repeated."""
    x = np.log2(expression(small) + 1).astype(np.float32)
    return np.resize(x, (count, *x.shape[1:]))


def write_study(folder: Path, count: int, small: bool) -> tuple[Path, Path]:
    """A GCT file of them, repeated, and its sample table. Each row is packed only once."""
    x = expression(small)
    donor, tissue = np.nonzero(~np.isnan(x[0]))
    ids = [f"GTEX-{d}-{t}" for d, t in zip(donor, tissue, strict=True)]
    table = "".join(f"{sample}\tT{t}\n" for sample, t in zip(ids, tissue, strict=True))
    (samples := folder / "samples.txt").write_text("SAMPID\tSMTSD\n" + table)
    rows = ["".join(f"\t{v:g}" for v in gene[donor, tissue]) + "\n" for gene in x]
    packed = [gzip.compress(row.encode()) for row in rows]
    header = "\t".join([f"#1.2\n{count}\t{len(ids)}\nName\tDescription", *ids]) + "\n"
    with open(path := folder / "genes.gct.gz", "wb") as file:
        file.write(gzip.compress(header.encode()))
        for i in range(count):
            file.write(gzip.compress(f"G{i}\tS{i}".encode()) + packed[i % len(packed)])
    return path, samples
