"""Each benchmark runs to its end, at a size at which its figures mean nothing."""

import contextlib
import importlib
import io
import itertools
import json
import os
import re
import sys
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest

from tests.helpers import ROOT, genes
from tests.study import Study

pytestmark = pytest.mark.filterwarnings("ignore")


def first(count):
    return lambda table: dict(itertools.islice(table.items(), count))


def keep(*names):
    return lambda table: {name: table[name] for name in names}


# The arguments of each, and the constants that are cut down: a new value, or a function of the old.
TINY = {
    "accuracy": (
        "--runs 2 --gene {gene} --figures {folder}",
        {"SIZES": (30, 50), "GLASSO_RUNS": 1, "PENALTIES": np.array([0.2, 0.4])},
    ),
    "answers": ("--tpm {tpm} --samples {samples}", {"_SHARED": (4, np.inf)}),
    "calibration": (
        "--only edge_test shrinkage_lda --cells ones --datasets 8 --figure {folder}/grid.png",
        {},
    ),
    "collapse": ("--seeds 0", {"STEPS": 2}),
    "compiling": ("cov_shrink", {}),
    "downloads": (
        "{tpm} --samples {samples}",
        {"GENES": 24, "_SLICE": 4, "_IMPUTED": 24, "_LAYOUTS": (24,)},
    ),
    "ensemble": ("--steps 10", {"INFLATIONS": (1.05,)}),
    "features": ("--data {data}", {"SEEDS": range(1)}),
    "gaussians": ("", {"PROCESSES": 1, "ROUNDS": 1, "FITS": 2, "ROWS": lambda rows: small(rows)}),
    "nuts": ("--seeds 0", {"DIMENSIONS": 3, "DRAWS": 20, "posteriors": lambda f: one_of(f)}),
    "pooling": ("--genes 6", {"DONORS": 120, "TISSUES": 6, "_LEARNT": ((20, 6),)}),
    "questions": ("--datasets 4", {"SIZES": {"tests": [(20, 9)], "pairs": [(20, 60)]}}),
    "real_genes": (
        "--tpm {tpm} --counts {counts} --samples {samples} --splits 1",
        {"METHODS": ("pearson",), "counts.NULL_GENES": 200, "counts.TRANSFORMS": ("auto",)},
    ),
    "regression": ("--data {data}", {"ROWS": (20,), "FOLDS": 2}),
    "scale": ("edges sklearn estimate", {"complete": lambda f: lambda n, p: f(n, p // 40)}),
    "series": ("--data {data}", {"DATASETS": 5, "METHODS": keep("CorShrink")}),
    "speed": ("cov kendall-long", {"ROUNDS": 1, "WORKLOADS": lambda works: few(works)}),
    "startup": ("--only cor --rounds 1 --against {root} --table {gene}", {}),
    "studies": ("--data {data}", {"SPLITS": 1, "SHUFFLES": 1, "SHAPES": ((12, 4),)}),
    "training": ("", {"ROUNDS": 1, "STEPS": lambda steps: shortened(steps)}),
    "whitening": ("--seeds 0", {"UNITS": 8, "SETTINGS": [(0.0, 0.1)]}),
    "wide": ("--data {data}", {"RUNS": 2, "read": lambda f: last_of(f)}),
}


def small(rows):
    return {title: (make, n // 10, p // 10) for title, (make, n, p) in list(rows.items())[::2]}


def one_of(posteriors):
    return lambda rng: first(1)(posteriors(rng))


def few(works):
    return {name: work._replace(datasets=min(work.datasets, 2)) for name, work in works.items()}


def shortened(steps):
    return {k: v._replace(shapes=[(n // 8, p // 8) for n, p in v.shapes]) for k, v in steps.items()}


def last_of(read):
    return lambda folder: list(read(folder))[-1:]


@pytest.fixture
def files(tmp_path):
    x = genes("skewed", count=24, donors=120, tissues=6)[0]
    x = x * np.where(np.arange(len(x)) % 3, 10, 0.1)[:, None, None]  # some are barely expressed
    x = np.where(np.isnan(x) & (np.arange(120) < 60)[:, None], x[:, ::-1, -1:], x)
    study = Study(x, tmp_path)
    pd.DataFrame(x[0], study.donors, study.tissues).to_csv(tmp_path / "gene.csv")
    return {
        "tpm": study.gct()[0],
        "counts": study.gct("counts.gct", study.matrix.round())[0],
        "samples": study.samples,
        "gene": tmp_path / "gene.csv",
        "folder": tmp_path,
        "root": ROOT,
    }


def run(name, *arguments):
    """What it prints. It stays in this process, where its constants have been cut down."""
    module, x64 = importlib.import_module(f"benchmarks.{name}"), jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", False)
    try:
        with (
            mock.patch.object(sys, "argv", [name, *arguments]),
            mock.patch.dict(os.environ),
            contextlib.redirect_stdout(io.StringIO()) as output,
            jax.numpy_rank_promotion("allow"),
        ):
            module.main()
    finally:
        jax.config.update("jax_enable_x64", x64)
    return output.getvalue()


@pytest.mark.parametrize("name", TINY)
def test_it_prints_whole_tables(name, files, monkeypatch, request):
    arguments, constants = TINY[name]
    monkeypatch.setenv("XDG_CACHE_HOME", os.devnull)
    if "{data}" in arguments:
        files["data"] = request.getfixturevalue("shared") / "data"
    constants = {"in_new_process": lambda _: measured} | constants
    for key, new in constants.items():
        owner, _, constant = key.rpartition(".")
        module = importlib.import_module(f"benchmarks.{owner or name}")
        if constant != "in_new_process" or hasattr(module, constant):
            old = getattr(module, constant)
            monkeypatch.setattr(module, constant, new(old) if callable(new) else new)
    output = run(name, *(word.format(**files) for word in arguments.split()))
    tables = re.findall(r"(?m)(?:^\|.*\n)+", output)
    assert tables and not re.search(r"\bnan\b", output), output
    for table in tables:
        assert len({line.count("|") for line in table.splitlines()}) == 1, table


def measured(name, *arguments):
    return json.loads(run(name, *arguments).splitlines()[-1])


def test_every_benchmark_is_in_the_table():
    """`make test-gpu` runs the one for the GPU's compiler."""
    scripts = {p.stem for p in (ROOT / "benchmarks").glob("*.py") if "__main__" in p.read_text()}
    assert scripts == {*TINY, "gpu"}
