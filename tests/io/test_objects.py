import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import jaxcorpcor as jc
from jaxcorpcor.cli import main
from jaxcorpcor.io import GeneReader
from tests.io.test_layouts import X, read
from tests.study import Study

NAMES = {"donor_column": "donor", "tissue_column": "type"}


@pytest.fixture
def study(tmp_path):
    return Study(X, tmp_path)


def annotated(study, store=np.asarray):
    obs = study.cells.set_index("SAMPID").rename(columns={"SMTSD": "type"}).astype("category")
    var = pd.DataFrame({"gene_name": study.matrix.Description.to_numpy(object)}, study.genes)
    return anndata.AnnData(store(study.matrix.iloc[:, 2:].to_numpy().T), obs=obs, var=var)


def test_dataframes(study):
    frame = study.matrix
    for values in (
        frame,
        frame.set_index("Name").convert_dtypes(),
        frame.set_index(["Name", "Description"]),
    ):
        for table in study.cells, study.cells.set_index("SAMPID").rename_axis(None), study.samples:
            np.testing.assert_array_equal(read(values, table), X)
        assert GeneReader(values, study.cells, genes="S3").genes == ["ENSG3.2"]
    np.testing.assert_array_equal(read(study.gct(), study.cells), X)
    assert GeneReader(frame.iloc[:, 2:].set_axis(range(7, 13)), study.cells).genes[0] == "7"
    with pytest.raises(ValueError, match="Pass samples"):
        read(frame)
    with pytest.raises(TypeError, match="not a ndarray"):
        read(X, study.cells)


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_matrix, sparse.csc_matrix])
def test_anndata_in_memory_and_in_a_file(study, store):
    data = annotated(study, store)
    data.write_h5ad(study.folder / "x.h5ad")
    for source in data, data[:, :], study.folder / "x.h5ad":
        np.testing.assert_array_equal(read(source, **NAMES), X)
        assert GeneReader(source, genes="S3", **NAMES).genes == ["ENSG3.2"]


def test_a_run_from_an_object_knows_its_values(study):
    data, out = annotated(study), study.folder / "out.zarr"
    expected = jc.genes.estimate(
        study.gct(), study.folder / "a.zarr", samples=study.samples, estimator="cor"
    )
    for _ in range(2):
        assert jc.genes.estimate(data, out, estimator="cor", **NAMES).equals(expected)
    data.X = data.X.copy()
    data.X[0, 0] += 1
    with pytest.raises(ValueError, match="other data"):
        jc.genes.estimate(data, out, estimator="cor", **NAMES)


@pytest.mark.parametrize("name", ["cell{}", "AAACCTGAGCATCATC-{}"])
def test_single_cells_get_advice(study, name, capsys):
    data = annotated(study)
    obs = pd.concat([data.obs] * 9).reset_index(drop=True).rename(index=name.format)
    anndata.AnnData(np.tile(data.X, (9, 1)), obs=obs).write_h5ad(study.folder / "x.h5ad")
    flags = ["--donor-column", "donor", "--tissue-column", "type", "-o", study.folder / "out.zarr"]
    assert main(["genes", *map(str, [study.folder / "x.h5ad", *flags])]) == 1
    assert "Sum the counts by donor and cell type" in capsys.readouterr().err
