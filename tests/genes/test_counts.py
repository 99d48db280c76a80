"""What a donor's samples share in every gene: emptiness, depth, and the floor of a logarithm."""

import warnings

import numpy as np
import pytest

import jaxcorpcor as jc
from benchmarks.counts import NULL_GENES, calls, simulate
from jaxcorpcor.genes import _create, _run
from jaxcorpcor.io import GeneReader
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
    x = pseudo_bulk([50] * 60)
    x[:, EMPTY] = np.arange(60)[:, None] < 2 if kind == "stray reads" else 0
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
    with warnings.catch_warnings(record=True, action="always") as caught:
        found = read(study.gct(), study.samples, transform="none" if logged_before else "log-cpm")
    assert ["its own floor" in str(w.message) for w in caught] == [True] * logged_before
    assert_close(found[x > 0], cpm[x > 0], 1e-12)
    for values, counts in zip(found[:, :, 0], x[:, :, 0], strict=True):
        zeros = values[counts == 0]
        assert len(set(zeros)) <= 1 and np.all(zeros < values[counts > 0].min(initial=np.inf))


def test_a_transform_that_looks_wrong_gets_a_warning(tmp_path):
    x = pseudo_bulk([50] * 300, 0.7)
    for values, message in ((x, "raw counts.*log-cpm"), (np.log1p(x), "logarithms already")):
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
    for x, transform in ((counts, "log-cpm"), (counts, "rank-normal"), (cpm, "log2")):
        found = calls(x, transform=transform, **options)
        assert np.mean(found[:NULL_GENES] > 0) <= 0.02, transform
        assert found[NULL_GENES:].mean() >= 0.95 * 28, transform


def test_a_store_that_an_earlier_release_began_is_finished_alike_and_says_so(tmp_path, monkeypatch):
    x = pseudo_bulk(np.geomspace(0.1, 100, 1100), 0.7)[:, :8, :2]
    study, out = Study(x, tmp_path), tmp_path / "out.zarr"
    files, options = study.gct(), {"estimator": "cor", "transform": "log-cpm"}

    def as_before(out, process, reader, variables, pool, attributes):
        del attributes["corrections"]
        create(out, process, reader, variables, pool, attributes)

    create = _create.create_store
    with monkeypatch.context() as patch:
        patch.setattr(_create, "create_store", as_before)
        patch.setattr(_run, "fill", lambda *_: None)
        with (
            pytest.raises(ValueError, match="not finished"),
            warnings.catch_warnings(action="ignore"),
        ):
            jc.genes.estimate(files, out, samples=study.samples, **options)
    with pytest.warns(UserWarning, match="earlier release.*zeros.*new output"):
        results = jc.genes.estimate(files, out, samples=study.samples, **options)
    cpm = np.log2((x + 0.5) / (x.sum(axis=0) + 1) * 1e6)
    assert_close(results.cor, [np.corrcoef(gene.T) for gene in cpm], 1e-9)
    with pytest.warns(UserWarning, match="log-cpm by an earlier release"):
        jc.genes.summarize(out)
