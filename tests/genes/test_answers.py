"""What is read from a store: the table of genes, the figures and the imputed cells."""

import shutil

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxcorpcor as jc
from jaxcorpcor.cli import main
from jaxcorpcor.genes import _create
from tests.genes.test_estimate import X
from tests.helpers import ROOT, assert_close
from tests.study import Study

TISSUES = ["=1+1", *(f"T{t:02}" for t in range(11))]


@pytest.fixture(scope="module")
def store(tmp_path_factory):
    folder = tmp_path_factory.mktemp("answers")
    study = Study(X, folder, TISSUES)
    options = {"impute": True}
    jc.genes.estimate(study.gct(), folder / "out.zarr", samples=study.samples, **options)
    return folder / "out.zarr"


def by_pandas(results, max_lfsr=0.05):
    pairs = results[["cor", "lfsr", "n"]].to_dataframe().reset_index()
    tested = pairs.query("tissue_a < tissue_b and n >= 4")
    calls = tested[tested.lfsr < max_lfsr]
    top = calls.loc[calls.cor.abs().groupby(calls.gene).idxmax()].set_index("gene")
    table = pd.DataFrame({"mean_cor": tested.groupby("gene").cor.mean()})
    table["calls"] = calls.groupby("gene").size().reindex(table.index, fill_value=0)
    table[["top_a", "top_b", "top_cor"]] = top[["tissue_a", "tissue_b", "cor"]]
    return table.loc[results.gene.values]


def assert_table(ours, expected):
    for name, column in expected.items():
        if name in ("top_a", "top_b"):
            assert list(ours[name].fillna("")) == list(column.fillna(""))
        else:
            assert_close(ours[name].to_numpy(float), column, 1e-12, name, nan=True)


def test_the_summary_equals_pandas(store, tmp_path):
    results, some = xr.open_zarr(store), TISSUES[:3] + TISSUES[8:]
    table = jc.genes.summarize(store)
    assert_table(table, by_pandas(results))
    pd.testing.assert_frame_equal(jc.genes.summarize(results.isel(gene=[4, 2])), table.iloc[[4, 2]])
    pd.testing.assert_frame_equal(jc.genes.summarize(results.isel(gene=4)), table.iloc[[4]])
    flags = ["-o", tmp_path / "g.csv", "--plot", tmp_path / "g.png", "--max-lfsr", "0.2"]
    assert main(["summary", str(store), *map(str, flags), "--tissue", *some]) == 0
    expected = by_pandas(results.sel(tissue_a=some, tissue_b=some), 0.2).replace("=1+1", "'=1+1")
    assert_table(pd.read_csv(tmp_path / "g.csv", index_col="gene"), expected)
    assert (
        main(
            [
                "summary",
                str(store),
                *map(str, flags[:2]),
                "--tissue",
                "=1+1",
                *TISSUES[-1:],
                "--max-lfsr",
                "1",
            ]
        )
        == 0
    )
    assert set(pd.read_csv(tmp_path / "g.csv").top_a.dropna()) == {"'=1+1"}
    assert (tmp_path / "g.png").read_bytes()[1:4] == b"PNG"


def test_departure_finds_the_gene_that_is_unlike_the_pool(store):
    results = xr.open_zarr(store)
    target = xr.open_zarr(store, group="pool").target
    results["cor"] = target + 0 * results.cor + 0.3 * (results.gene == results.gene[7])
    results["sd"] = 0.01 * results.sd
    assert_close(jc.genes.summarize(results).departure, 0.3 * (np.arange(len(X)) == 7), 1e-4)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_every_format_is_summarised(version, tmp_path):
    path = ROOT / f"tests/reference/store_format_{version}/out.zarr"
    table, results = jc.genes.summarize(path), xr.open_zarr(path)
    assert list(table.symbol) == list(results.symbol.values) and table.converged.all()
    if version == 1:
        assert table.mean_cor_all["G1"] == pytest.approx(0.5)
        assert table[["mean_cor", "calls", "top_a", "departure"]].isna().all(axis=None)
    else:
        assert_table(table, by_pandas(results))
    outputs = ["-o", str(tmp_path / "g.csv"), "--plot", str(tmp_path / "g.png")]
    assert main(["summary", str(path), *outputs]) == 0


def test_a_summary_refuses_a_damaged_store(store, tmp_path):
    copy = shutil.copytree(store, tmp_path / "out.zarr")
    (copy / "lfsr/0.0.0").unlink()
    with pytest.raises(ValueError, match=r"lfsr/0\.0\.0"):
        jc.genes.summarize(copy)


def test_untested_pairs_are_no_calls_whatever_the_store_says(store):
    gene = xr.open_zarr(store).isel(gene=0).load()
    gene["lfsr"] = 0 * gene.lfsr
    tested = (gene.n.values >= 4) & ~np.eye(12, dtype=bool)
    assert tested.sum() < 132 and jc.genes.summarize(gene).calls.item() == tested.sum() / 2
    ax = jc.plot.gene(gene, order="cluster").axes[0]
    order = [TISSUES.index(label.get_text()) for label in ax.get_yticklabels()]
    shown = np.where(tested | np.eye(12, dtype=bool), gene.cor, np.nan)[np.ix_(order, order)]
    assert_close(ax.images[0].get_array().filled(np.nan), shown, 0, nan=True)
    assert len(ax.collections[0].get_offsets()) == tested.sum() and order != sorted(order)


def test_imputed_cells_are_conditional_means(store):
    results = xr.open_zarr(store)
    assert results.imputed.dims == ("gene", "donor", "tissue") and results.donor[1] == "GTEX-D001"
    for g in (0, 45):
        x, gene = np.asarray(jc.rank_inverse_normal(X[g])), results.isel(gene=g)
        sd = np.nanstd(x, axis=0, ddof=1)
        sd = np.maximum(sd, 1e-12)  # a tissue of the second gene is all 0
        expected = jc.condition(gene.cor.values * np.outer(sd, sd), x, mean=np.nanmean(x, axis=0))
        apart = ~np.isnan(x) @ (gene.n.values == 0)
        assert apart.any()
        for ours, theirs in zip((gene.imputed, gene.imputed_sd), expected, strict=True):
            assert_close(ours, np.where(apart, np.nan, theirs), 1e-9, nan=True, least=1)


def test_what_imputing_refuses(tmp_path, monkeypatch):
    files, out = Study(X, tmp_path).bed(), tmp_path / "out.zarr"
    with pytest.raises(ValueError, match=r"safe to invert.*pooled"):
        jc.genes.estimate(files, out, impute=True, min_eigenvalue=0)
    usage = shutil.disk_usage(tmp_path)._replace(free=10**6)
    monkeypatch.setattr(_create.shutil, "disk_usage", lambda _: usage)
    with pytest.raises(ValueError, match=r"needs about 3\.\d+MB, and its disk has 1.00MB free"):
        jc.genes.estimate(files, out, impute=True, estimator="cor_shrink", extras=False)
    assert not list(tmp_path.glob("*zarr*"))


@pytest.mark.filterwarnings("ignore:.*Zarr (format 3|V3) specification")
@pytest.mark.parametrize("version", [2, 3])
def test_a_store_that_xarray_added_to_or_copied_is_read(version, tmp_path):
    source = ROOT / f"tests/reference/store_format_{version}/out.zarr"
    expected, added = jc.genes.summarize(source), shutil.copytree(source, tmp_path / "added.zarr")
    results = xr.open_zarr(source)
    means = results.cor.mean(["tissue_a", "tissue_b"]).rename("m")
    (means if version == 3 else xr.Dataset({"m": means.variable})).to_zarr(added, mode="a")
    pd.testing.assert_frame_equal(jc.genes.summarize(added), expected)
    results.drop_encoding().isel(gene=[1, 2]).to_zarr(tmp_path / "3.zarr", zarr_format=3)
    assert_table(jc.genes.summarize(tmp_path / "3.zarr"), expected.iloc[1:3, 2:7])
    for path in (added, tmp_path / "3.zarr"):
        assert main(["plot", str(path), "--gene", expected.index[1], "-o", f"{path}.png"]) == 0


def test_paths_are_no_urls_and_a_summary_can_be_gzip(tmp_path):
    folder = tmp_path / "Run #3 ?a=%20::b"
    folder.mkdir()
    files = Study(X, folder).bed()
    for name, genes in (("a.zarr", ["ENSG0"]), ("a.zarr#2", ["ENSG1", "ENSG2"])):
        results = jc.genes.estimate(
            files, folder / name, estimator="cor", transform="none", genes=genes
        )
    assert_close(results.cor[0], pd.DataFrame(X[1]).corr(), 1e-12, nan=True)
    assert main(["summary", str(folder / "a.zarr#2"), "-o", str(folder / "g.csv.gz")]) == 0
    assert list(pd.read_csv(folder / "g.csv.gz", compression="gzip").gene) == ["ENSG1.2", "ENSG2.2"]
    assert list(tmp_path.iterdir()) == [folder]
