import json

import jax
import numpy as np
import pytest
import xarray as xr

import jaxcorpcor as jc
from benchmarks.validation import calls, shuffled
from jaxcorpcor.cli import main
from jaxcorpcor.genes import _processes
from jaxcorpcor.io._arrange.transforms import covariate_basis, variance_inflation
from tests.helpers import assert_close, genes
from tests.study import Study

SEEN = ~np.isnan(genes("normal")[0][0]).all(axis=1)
X = np.concatenate([genes("skewed")[0][:40], genes("zeros")[0][:20]])[:, SEEN]


@pytest.fixture
def study(tmp_path):
    return Study(X, tmp_path)


def test_corshrink_stores_its_extras(study, tmp_path, capsys):
    results = jc.genes.estimate(
        study.v8(), tmp_path / "out.zarr", transform="none", prior="unimodal"
    )
    expected = jc.corshrink_data(X[3])
    fields = expected._asdict() | {"sd": expected.z_sd, "null_mass": expected.prior.null_mass}
    for name in ("cor", "lfsr", "sd", "null_mass", "n"):
        assert_close(results[name][3], fields[name], 1e-7, name)
    assert results.sd.attrs["scale"] == "Fisher z" and results.n.dtype.kind == "i"
    progress = capsys.readouterr().err.splitlines()
    assert "Checking: 100%" in progress[0] and "<00:00" in progress[-1] and "gene" in progress[-1]
    assert not list(tmp_path.glob(".*"))
    with pytest.raises(ValueError, match="se=permutation, not normal"):
        jc.genes.estimate(study.v8(), tmp_path / "out.zarr", transform="none", se="normal")

    command = ["plot", str(tmp_path / "out.zarr"), "-o", str(tmp_path / "x.png"), "--gene"]
    assert main([*command, "S3"]) == 0 and (tmp_path / "x.png").read_bytes()[1:4] == b"PNG"
    assert main([*command, "PLIN1"]) == 1 and "no gene PLIN1" in capsys.readouterr().err
    dots = jc.plot.gene(results.isel(gene=3)).axes[0].collections[0].get_offsets()
    assert len(dots) == 2 * calls(expected.cor, expected.lfsr)[1].sum()


@pytest.mark.slow
def test_a_pooled_run_does_not_depend_on_layout_or_selection(study, tmp_path):
    expected = jc.pooled_cor(jc.batched(jc.rank_inverse_normal, X))
    options = {"samples": study.samples}
    results = jc.genes.estimate(study.gct(), tmp_path / "a.zarr", **options)
    for name, values in expected._asdict().items():
        assert_close(results[name], values, 1e-6, name)
    pool = jc.Pool(**xr.open_zarr(tmp_path / "a.zarr", group="pool"))
    assert (results.null_mass == pool.null_mass).all()
    for i, files in enumerate((study.gct(), study.parquet())):
        one = jc.genes.estimate(files, tmp_path / f"{i}.zarr", genes="S7", extras=False, **options)
        assert set(one) == {"cor", "converged"}
        assert_close(one.cor[0], results.cor[7], 1e-12)


@pytest.mark.filterwarnings("ignore:Too few donors")
@pytest.mark.parametrize("options", [{"estimator": "pooled"}, {"se": "permutation"}], ids=str)
@pytest.mark.parametrize("count", [1, 40])
@pytest.mark.slow
def test_shuffled_genes_give_no_findings_after_adjustment(options, count, tmp_path):
    study = Study(shuffled(X, 1000), tmp_path)
    shared = np.random.default_rng(0).random((X.shape[1], count)).round()
    results = jc.genes.estimate(
        study.bed(),
        tmp_path / "out.zarr",
        covariates=study.covariates("all", shared),
        transform="log2+rank-normal",
        **options,
    )
    assert np.any(calls(results.cor, results.lfsr), axis=(0, 2)).mean() <= 0.05


@pytest.mark.parametrize(
    ("genes", "options", "chosen"),
    [
        (4, {}, {"estimator": "corshrink", "se": "permutation", "transform": "log2+rank-normal"}),
        (9, {"estimator": "cov"}, {"transform": "log2", "size_factors": "none"}),
    ],
)
def test_what_a_run_chooses_is_recorded_and_said(tmp_path, capsys, genes, options, chosen):
    study = Study(50 * X[:genes, :, -3:], tmp_path)
    for _ in range(2):
        results = jc.genes.estimate(study.v8(), tmp_path / "out.zarr", **options)
    recorded = json.loads(results.attrs["options"])
    assert chosen.items() <= recorded.items()
    line = f"Estimator: {recorded['estimator']}. Input: unlogged values, as log2"
    assert line in capsys.readouterr().err


def test_the_same_covariates_cost_their_degrees_of_freedom():
    basis = covariate_basis(np.random.default_rng(0).normal(size=(31, 10)))
    assert variance_inflation(basis, basis) == pytest.approx(30 / 20)
    assert variance_inflation(basis, basis[:, :0]) == pytest.approx(1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"estimator": "oas"}, "estimator must be one of"),
        ({"estimator": "pooled", "method": "kendall"}, "--method does not apply to pooled"),
        ({"estimator": "pooled", "tissues": "organ_part_11"}, "2 to 256 tissues"),
        ({"min_eigenvalue": 2}, r"min_eigenvalue must be a finite number in \[0, 1\]"),
        ({"prior": "flat"}, "prior must be one of"),
        ({"dtype": "int8"}, "dtype must be one of"),
    ],
)
def test_bad_options_leave_nothing_behind(study, tmp_path, options, message):
    with pytest.raises(ValueError, match=message):
        jc.genes.estimate(study.gct(), tmp_path / "out.zarr", samples=study.samples, **options)
    assert not list(tmp_path.glob("*zarr*"))


@pytest.mark.parametrize(
    ("visible", "ids"), [("3", [0]), ("GPU-8f6e", [0]), ("0,1", None), ("", None)]
)
def test_a_task_that_is_shown_one_gpu_takes_that_one(visible, ids, monkeypatch):
    given = {}
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", visible)
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **options: given.update(options))
    monkeypatch.setattr(jax.config, "update", given.__setitem__)
    _processes._connect(None, None, None)
    assert given["local_device_ids"] == ids
