"""What a donor's samples share in every gene: emptiness, depth, and the floor of a logarithm."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxcorpcor as jc
from benchmarks.counts import KINDS, NULL_GENES, calls, null_share, simulate
from benchmarks.validation import upper
from jaxcorpcor.io import GeneReader
from jaxcorpcor.io._arrange.sizes import size_factors
from tests.helpers import assert_close
from tests.io.test_layouts import read
from tests.study import Study

EMPTY = np.outer(np.arange(40) < 6, [True, True, False, False])


def pseudo_bulk(means, depth_sd=0.0):
    rng = np.random.default_rng(0)
    depth = rng.lognormal(0, depth_sd, (40, 1)) * np.ones(4)
    return rng.poisson(np.reshape(means, (-1, 1, 1)) * depth).astype(float)


@pytest.mark.parametrize("layout", ["gct", "split_by_gene", "v10", "parquet"])
@pytest.mark.parametrize("kind", ["zeros", "stray reads", "logged"])
def test_empty_samples_are_left_out(tmp_path, layout, kind):
    x = pseudo_bulk([50] * 200)
    x[:, EMPTY] = np.arange(200)[:, None] < 2 if kind == "stray reads" else 0
    x = np.log2(x + 0.1) if kind == "logged" else x
    study = Study(x, tmp_path)
    with pytest.warns(UserWarning, match="12 samples are empty.*GTEX-D000-0-SM"):
        found = read(getattr(study, layout)(), study.samples, genes=["S0", "S9"])
    assert_close(found, np.where(EMPTY, np.nan, x[[0, 9]]), 1e-15, nan=True)


def test_a_sample_that_is_0_in_a_few_genes_stays(tmp_path, shared):
    x = pseudo_bulk([50] * 8)
    x[:, EMPTY] = 0
    study = Study(x, tmp_path)
    np.testing.assert_array_equal(read(study.gct(), study.samples), x)
    folder = shared / "data/gtex_v8"
    with warnings.catch_warnings(record=True, action="always") as caught:
        for name in ("tpm_49_genes.gct.gz", "reads_59_genes.gct.gz", "tpm_kidney_medulla.gct.gz"):
            GeneReader(folder / name, folder / "sample_attributes.tsv")
    assert all("Those genes are read" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("logged_before", [False, True])
def test_zeros_share_one_value_below_the_others(tmp_path, logged_before):
    x = pseudo_bulk(np.geomspace(1e-3, 1e3, 1000), 0.7)
    cpm = np.log2((x + 0.5) / (x.sum(axis=0) + 1) * 1e6)
    study = Study(cpm if logged_before else x, tmp_path)
    found = read(study.gct(), study.samples, transform="auto" if logged_before else "log-cpm")
    for values, counts in zip(found[:, :, 0], x[:, :, 0], strict=True):
        zeros = values[counts == 0]
        assert len(set(zeros)) <= 1 and np.all(zeros <= values[counts > 0].min(initial=np.inf))


@pytest.mark.parametrize("kind", ["plain", "mitochondrial", "a factor", "shallow", "gaps"])
def test_size_factors_find_the_depth(kind):
    rng = np.random.default_rng(0)
    log_depth, factor = rng.normal(0, 0.7, 60), rng.normal(size=60)
    means = 10 ** rng.uniform(-1, 3, (2000, 1)) * rng.gamma(10, 0.1, (2000, 60))
    means[:500] *= np.exp(factor * (kind == "a factor"))
    means[:13] += 1e5 * np.exp(factor) * (kind == "mitochondrial")
    log_depth[:5] -= 6 * (kind == "shallow")
    x = rng.poisson(means * np.exp(log_depth)).astype(float)
    x[rng.random(x.shape) < 0.1 * (kind == "gaps")] = np.nan
    error = np.log(size_factors(x)) - (log_depth - log_depth.mean())
    # A plain median of ratios moves with that factor by 0.12.
    assert error[5:].std() < 0.03 and abs(np.polyfit(factor[5:], error[5:], 1)[0]) < 0.03
    assert np.abs(error[:5]).max() < 0.5


def test_size_factors_from_the_sample_table(tmp_path):
    x, sizes = pseudo_bulk([50] * 3), np.random.default_rng(0).integers(1, 9, (40, 4)) * 1e6
    sizes[0, 0] = 0
    study = Study(x, tmp_path)
    table = study.cells.assign(reads=sizes.ravel())
    with pytest.warns(UserWarning, match="1 samples are empty"):
        found = read(study.gct(), table, transform="log2", size_factors="reads")
    logs = np.log(np.where(sizes > 0, sizes, np.nan))
    assert_close(found, np.log2(x / np.exp(logs - np.nanmean(logs, axis=0)) + 1), 1e-12, nan=True)
    for given, message in (
        (table.replace(0, np.nan), "missing or negative"),
        (study.cells, "no column reads"),
    ):
        with pytest.raises(ValueError, match=message):
            read(study.gct(), given, size_factors="reads")


@pytest.mark.parametrize("transform", [None, "log-cpm"])
@pytest.mark.parametrize(("genes", "message"), [(5, "reads of only 5"), (30, "Y genes in women")])
def test_a_panel_needs_the_users_word(tmp_path, genes, message, transform):
    x = pseudo_bulk([200] * genes) * (np.arange(40)[:, None] % 3 > 0 if genes == 30 else 1)
    study, out = Study(x, tmp_path), tmp_path / "out.zarr"
    options = {"samples": study.samples, "transform": transform, "estimator": "cor"}
    with pytest.raises(ValueError, match=f"{message}.*--size-factors"):
        jc.genes.estimate(study.gct(), out, **options)
    assert not list(tmp_path.glob("*zarr*"))
    mean = upper(jc.genes.estimate(study.gct(), out, size_factors="none", **options).cor).mean()
    assert abs(mean) < 0.1 if genes == 5 else mean > 0.6


@pytest.mark.parametrize(
    "kind", [KINDS[0], *(pytest.param(kind, marks=pytest.mark.slow) for kind in KINDS[1:])]
)
def test_the_default_calls_no_null_counts(kind):
    assert null_share(np.random.default_rng(0), kind, 100, 4) <= 0.01


@pytest.mark.parametrize(("unit", "code"), [(1, -1), (1.37, -1), (0.137, -999)])
def test_a_code_for_missing_values_is_not_taken_for_a_score(tmp_path, unit, code):
    x = unit * pseudo_bulk([50] * 30)
    x[7, 3, 1] = code
    study = Study(x, tmp_path)
    with pytest.raises(ValueError, match=r"negative.*write NA.*--transform rank-normal"):
        read(study.gct(), study.samples, transform="auto")


def test_the_reader_divides_raw_counts_by_default(tmp_path):
    study = Study(pseudo_bulk([50] * 300, 0.7), tmp_path)
    x = np.concatenate([x for _, x in jc.io.GeneReader(study.gct(), study.samples).blocks()])
    assert abs(np.mean([np.corrcoef(gene.T)[0, 1] for gene in x])) < 0.03


def test_a_transform_that_looks_wrong_gets_a_warning(tmp_path):
    x = pseudo_bulk([50] * 300, 0.7)
    for values, message in ((x, "raw counts.*auto"), (np.log1p(x), "logarithms already")):
        study = Study(values, tmp_path)
        with pytest.warns(UserWarning, match=message):
            read(study.gct(), study.samples, transform="log2")


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"estimator": "pooled"}, {"se": "permutation"}], ids=str)
def test_a_null_of_counts_has_few_calls_and_true_genes_keep_theirs(options):
    rng = np.random.default_rng(0)
    real = np.exp(4 + 0.3 * rng.normal(size=(20, 200, 1)) + 0.3 * rng.normal(size=(20, 200, 8)))
    counts = simulate(rng, real, unequal=True)
    cpm = counts / np.maximum(counts.sum(axis=0), 1) * 6e6
    for x, transform in ((counts, "log-cpm"), (counts, "rank-normal"), (cpm, "auto")):
        found = calls(x, transform=transform, **options)
        assert np.mean(found[:NULL_GENES] > 0) <= 0.02, transform
        assert found[NULL_GENES:].mean() >= 0.95 * 28, transform


@pytest.mark.slow
def test_the_rats_with_no_option(shared, tmp_path):
    folder = shared / "data/studies"
    files, samples = folder / "rat_*_counts.csv.gz", folder / "rat_samples.csv"
    results = jc.genes.estimate(files, tmp_path / "out.zarr", samples=samples)
    assert list(results.tissue_a) == ["GN", "VL"] and results.converged.all()
    x = read(files, samples, transform="auto")
    pairs = pd.DataFrame(x[:, :, 0]).corrwith(pd.DataFrame(x[:, :, 1]), axis=1)
    strongest = pairs.nlargest(50)
    assert abs(results.cor[strongest.index, 0, 1].mean() - strongest.mean()) < 0.12
    assert (results.lfsr[strongest.index, 0, 1] < 0.05).all()
