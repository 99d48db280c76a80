"""``jaxcorpcor genes`` at the size of a GTEx release, on files made of perturbed real rows.

Each run is a new process. Needs Linux, and about 12 GB of temporary disk.
"""

import argparse
import gzip
import json
import shutil
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from jaxcorpcor.cli import main as command
from jaxcorpcor.io import read_gct

from .measure import describe_machine, in_new_process, peak_gb, print_table, seconds

GENES = 56_200
_SLICE = 3_000
_IMPUTED, _LAYOUTS = 12_000, (10_000, 20_000)  # genes
_STEPS = 2_000  # per factor of ten, which is about the four digits of GTEx's files
_VALUES = np.append(0, 10 ** (np.arange(12 * _STEPS) / _STEPS - 4))


class Rows:
    """Real rows in turn, each value times its own noise of 10%, as indices into ``_VALUES``."""

    def __init__(self, paths: list[Path]) -> None:
        files = [read_gct(path) for path in paths]
        self.samples = files[0].samples
        assert all(file.samples == self.samples for file in files)
        self._codes = np.searchsorted(_VALUES, np.concatenate([file.values for file in files]))

    def blocks(self, genes: int, columns: slice | np.ndarray) -> Iterator[np.ndarray]:
        rng, codes = np.random.default_rng(0), self._codes[:, columns].astype(np.int32)
        for start in range(0, genes, len(codes)):
            real = codes[: genes - start]
            noise = rng.integers(-150, 151, real.shape, np.int32)
            yield np.where(real > 0, np.clip(real + noise, 1, len(_VALUES) - 1), 0)


def write_gct(path: Path, rows: Rows, genes: int, columns: slice | np.ndarray) -> None:
    import pyarrow as pa
    from isal import igzip

    words, samples = pa.array([f"\t{v:.4g}" for v in _VALUES]), np.array(rows.samples)[columns]
    with igzip.open(path, "wb", compresslevel=2) as file:
        header = "\t".join([f"#1.2\n{genes}\t{len(samples)}\nName\tDescription", *samples])
        file.write(header.encode())
        all_rows = (row for block in rows.blocks(genes, columns) for row in block)
        for i, row in enumerate(all_rows):
            file.write(f"\nG{i}\tS{i}".encode() + words.take(row).buffers()[2].to_pybytes())
        file.write(b"\n")


def write_parquet(path: Path, rows: Rows, genes: int) -> None:
    import pyarrow as pa
    from pyarrow import parquet

    codes = np.concatenate(list(rows.blocks(genes, slice(None)))).T
    columns = {sample: _VALUES[column] for sample, column in zip(rows.samples, codes, strict=True)}
    table = pa.table(columns | {"Name": [f"G{i}" for i in range(genes)]})
    parquet.write_table(table, path, row_group_size=genes)


def write_per_tissue(folder: Path, rows: Rows, genes: int, samples: Path) -> list[Path]:
    import pandas as pd

    tissues = pd.read_csv(samples, sep="\t", index_col="SAMPID").SMTSD[rows.samples]
    paths = []
    for i, tissue in enumerate(tissues.unique()):
        paths.append(folder / f"{genes}-{i}.gct.gz")
        write_gct(paths[-1], rows, genes, np.flatnonzero(tissues == tissue))
    return paths


def pandas_seconds(path: Path) -> float:
    import pandas as pd

    def read() -> None:
        with gzip.open(path) as file:
            pd.read_csv(file, sep="\t", skiprows=2, nrows=_SLICE)

    return seconds(read) * GENES / _SLICE


def timed(*arguments: object) -> tuple[str, str]:
    """The seconds and the peak memory of a command."""
    start = time.perf_counter()
    peak = in_new_process("downloads", *map(str, arguments))
    return f"{time.perf_counter() - start:.0f}", f"{peak:.2f}"


def runs(args: argparse.Namespace, folder: Path) -> Iterator[list[str]]:
    rows, out = Rows(args.files), folder / "out.zarr"

    def run(name: str, files: list[Path], genes: int, *options: str) -> list[str]:
        shutil.rmtree(out, ignore_errors=True)
        cost = timed("genes", *files, "--samples", args.samples, "-o", out, *options)
        size = sum(path.stat().st_size for path in out.rglob("*")) / 1e9
        return [name, f"{genes:,}", *cost, f"{size:.1f}"]

    if "whole" in args.only:
        whole = folder / "whole.gct.gz"
        write_gct(whole, rows, GENES, slice(None))
        peer, title = pandas_seconds(whole), f"`pandas.read_csv` alone, scaled from {_SLICE:,} rows"
        yield [title, f"{GENES:,}", f"{peer:.0f}", "", ""]
        row = run("The README's command", [whole], GENES)
        yield [f"{row[0]}: {float(row[2]) / peer:.2f} of that", *row[1:]]
        cost = timed("summary", out, "-o", folder / "genes.csv", "--plot", folder / "genes.png")
        yield ["`summary` of that store, with its figure", f"{GENES:,}", *cost, ""]
        yield run("Its last gene alone, pooled", [whole], 1, "--gene", f"S{GENES - 1}")
    if "impute" in args.only:
        write_gct(some := folder / "some.gct.gz", rows, _IMPUTED, slice(None))
        yield run("gzip GCT, pooled", [some], _IMPUTED)
        yield run("with `--impute`", [some], _IMPUTED, "--impute")
    if "layouts" in args.only:
        for genes in _LAYOUTS:
            write_parquet(folder / "x.parquet", rows, genes)
            yield run("Parquet in one row group, pooled", [folder / "x.parquet"], genes)
        for genes in _LAYOUTS:
            files = write_per_tissue(folder, rows, genes, args.samples)
            yield run(f"{len(files)} per-tissue files, pooled", files, genes)


def main() -> None:
    if sys.argv[1:2] in (["genes"], ["summary"]):
        assert command(sys.argv[1:]) == 0
        print(json.dumps(peak_gb()))
        return
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", type=Path, nargs="+", help="GCT files of a few real genes")
    parser.add_argument("--samples", type=Path, required=True, help="the sample attributes")
    parts = "whole", "impute", "layouts"
    parser.add_argument("--only", nargs="+", choices=parts, default=parts)
    args = parser.parse_args()
    print(describe_machine())
    with tempfile.TemporaryDirectory() as folder:
        print_table(["Run", "Genes", "Seconds", "Peak GB", "Store GB"], runs(args, Path(folder)))


if __name__ == "__main__":
    main()
