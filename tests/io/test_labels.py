"""Ids, labels and numbers must arrive as they were given."""

import anndata
import numpy as np
import pandas as pd
import pytest

from jaxcorpcor.io import GeneReader, read_table
from tests.helpers import assert_close, least_squares_residuals
from tests.io.test_layouts import read

X = np.random.default_rng(0).integers(30, 99, (3, 6, 2)).astype(float)
FRAME = pd.DataFrame(X.reshape(3, -1), list("abc"), [str(i + 1) for i in range(12)])
DESIGN = pd.DataFrame(
    {
        "sample": FRAME.columns,
        "donor_id": np.repeat(np.arange(6) + 1, 2),
        "tissue_id": ["A", "B"] * 6,
    }
)
SHUFFLED = DESIGN.sample(frac=1, random_state=0, ignore_index=True)


@pytest.mark.parametrize("saved", [False, True])
@pytest.mark.parametrize("index", [range(12), range(1, 13), np.roll(np.arange(12) + 1, 5)], ids=str)
def test_row_numbers_are_not_taken_for_sample_ids(tmp_path, index, saved):
    table = SHUFFLED.set_axis(index)
    if saved:
        table.to_csv(table := tmp_path / "design.csv")
    for column in (None, "smaple"):
        with pytest.raises(ValueError, match="--sample-column"):
            read(FRAME, table, sample_column=column)
    np.testing.assert_array_equal(read(FRAME, table, sample_column="sample"), X)


def test_numbered_rows_serve_only_when_they_are_named():
    table = DESIGN.set_index("sample").rename_axis(None)
    with pytest.raises(ValueError, match=r"--sample-column\. Row numbers are not"):
        read(FRAME, table)
    np.testing.assert_array_equal(read(FRAME, table.rename_axis("id"), sample_column="id"), X)


def test_row_numbers_are_not_taken_for_the_donors_of_covariates(tmp_path):
    age = np.array([np.nan, 31.5, 40.5, 52.5, 33.5, 61.5])
    table = pd.DataFrame({"mouse": [6, 3, 2, 9, 5, 4]}, range(1, 7))
    table.assign(age=[61.5, 40.5, 31.5, 20.5, 33.5, 52.5]).to_csv(tmp_path / "all.csv")
    with pytest.warns(UserWarning, match="without covariates"):
        x = read(FRAME, DESIGN, sample_column="sample", covariates=tmp_path / "all.csv")
    assert_close(x[0], least_squares_residuals(X[0], [age[:, None]] * 2), 1e-12, nan=True)


def test_donors_keep_their_labels(tmp_path):
    named = DESIGN.assign(donor_id="P.0" + DESIGN.donor_id.astype(str))
    assert GeneReader(FRAME, named, sample_column="sample").donors[0] == "P.01"
    pd.DataFrame({"id": range(1, 7), "age": X[2, :, 0] + 0.5}).to_csv(
        tmp_path / "all.csv", index=False
    )
    floats = DESIGN.astype({"donor_id": float, "sample": float})
    reader = GeneReader(FRAME, floats, sample_column="sample", covariates=tmp_path / "all.csv")
    assert reader.donors == list("123456")
    FRAME.iloc[:, :2].set_axis(["P.01", "P.02"], axis=1).to_csv(tmp_path / "Lung.csv")
    assert GeneReader(tmp_path / "Lung.csv").donors == ["P.01", "P.02"]


@pytest.mark.parametrize("sep", [",", ";", "\t"])
def test_quotes_within_labels(tmp_path, sep):
    genes = ['5" UTR', '3"', '"x" y']
    FRAME.set_axis(genes).add_prefix("D").to_csv(tmp_path / "Lung.csv", sep=sep)
    assert GeneReader(tmp_path / "Lung.csv").genes == genes


@pytest.mark.parametrize("sep", [";", "\t"])
@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        ("1.234 12,5 7 8", [1234, 12.5, 7, 8]),
        ("1.234 2 7 8,25", [1234, 2, 7, 8.25]),
        ("1,234 12.5 7 .", [1234, 12.5, 7, np.nan]),
        ("1.234 2 7 8", [1.234, 2, 7, 8]),
    ],
)
def test_both_readers_give_one_number(tmp_path, sep, cells, expected):
    path = tmp_path / "Lung.csv"
    path.write_text("gene D1 D2\na {} {}\nb {} {}\n".format(*cells.split()).replace(" ", sep))
    np.testing.assert_array_equal(read_table(path).values.ravel(), expected)
    np.testing.assert_array_equal(read(path).ravel(), expected)


def one_tissue(j, **obs):
    names = pd.DataFrame(obs, [f"P.{d}" for d in range(6)])
    counts = X[:, :, j].T
    return anndata.AnnData(np.log1p(counts), names, FRAME[[]], layers={"counts": counts})


def test_one_anndata_per_tissue_and_its_layers(tmp_path):
    objects = [one_tissue(j, tissue_id=name) for j, name in enumerate("AB")]
    for j, name in enumerate("AB"):
        one_tissue(j).write_h5ad(tmp_path / f"{name}.h5ad")
    for source in (objects, tmp_path / "*.h5ad"):
        np.testing.assert_array_equal(read(source, layer="counts"), X)
        with pytest.warns(UserWarning, match="logarithms already.*counts with --layer"):
            read(source, transform="log2")
        with pytest.raises(ValueError, match=r"no layer 'raw'.*counts"):
            read(source, layer="raw")
    with GeneReader(tmp_path / "*.h5ad", transform="none"):
        one_tissue(0).write_h5ad(tmp_path / "A.h5ad")  # HDF5 refuses a file that is still open.


def test_a_series_of_tissues_and_a_transposed_frame():
    frame = FRAME.set_axis([f"D-{d}-{t}" for d in range(6) for t in "AB"], axis=1)
    tissues = pd.Series(["A", "B"] * 6, frame.columns)
    np.testing.assert_array_equal(read(frame, tissues), X)
    with pytest.raises(ValueError, match="Transpose"):
        read(frame.T, tissues)
