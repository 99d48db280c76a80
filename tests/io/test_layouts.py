import gzip
import re

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm, rankdata

from jaxcorpcor.io import GeneReader
from jaxcorpcor.io._arrange.transforms import rank_normal
from jaxcorpcor.io._formats import columns as _columns
from tests.helpers import assert_close, least_squares_residuals
from tests.study import Study

RNG = np.random.default_rng(0)
X = np.where(RNG.random((20, 3)) < 0.8, RNG.gamma(1, 5, (6, 20, 3)).round(1), np.nan)
X[:, :, 0] = np.nan_to_num(X[:, :, 0])
X[2, :, 1] = X[3, 0, 0] = np.nan
PER_TISSUE = ["v8", "v10", "bed"]
TEXT = ["gct", "split_by_gene", *PER_TISSUE, "table", "csv", "european", "from_r", "recount3"]
SAVED = {
    "plain": str.encode,
    "windows": lambda text: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "utf-16": lambda text: text.encode("utf-16"),
    "gzip": lambda text: gzip.compress(text.encode(), mtime=0),
    "quoted": lambda text: re.sub(r"(GTEX|ENSG)[-.\w]+", r'"\g<0>"', text).encode(),
    "dots": lambda text: re.sub(r"GTEX[-\w]+", lambda m: m[0].replace("-", "."), text).encode(),
}


@pytest.fixture
def study(tmp_path):
    return Study(X, tmp_path)


def read(*args, transform="none", **options):
    with GeneReader(*args, transform=transform, **options) as reader:
        return np.concatenate([x for _, x in reader.blocks(4)])


@pytest.mark.parametrize("layout", TEXT)
def test_every_layout_as_people_save_it(study, layout):
    files = getattr(study, layout)()
    texts = [path.read_text() for path in files]
    for name, save in SAVED.items():
        for path, text in zip(files, texts, strict=True):
            path.write_bytes(save(text))
        np.testing.assert_array_equal(read(files, study.samples), X, name)
        if layout in PER_TISSUE:
            np.testing.assert_array_equal(read(files), X, name)
    assert GeneReader(files, study.samples).genes == study.genes


@pytest.mark.parametrize("rows", [None, 2])
def test_parquet_in_groups_of_columns(study, rows, monkeypatch):
    monkeypatch.setattr(_columns, "_PIECE_VALUES", 50)
    files = study.parquet(row_group_size=rows)
    np.testing.assert_array_equal(read(files, study.samples), X)
    np.testing.assert_array_equal(read(files, study.samples, genes=["S4", "ENSG1"]), X[[1, 4]])


@pytest.mark.parametrize("layout", [*TEXT, "parquet"])
def test_a_file_that_was_cut_is_refused_at_once(study, layout):
    files = getattr(study, layout)()
    whole = files[-1].read_bytes()
    for content in [whole[:-12]] + [gzip.compress(whole)[:-9]] * (layout != "parquet"):
        files[-1].write_bytes(content)
        with pytest.raises(ValueError, match=r"truncated|half written"):
            GeneReader(files, study.samples)


@pytest.mark.parametrize("layout", ["gct", "table", "european"])
@pytest.mark.parametrize("counts", [False, True])
def test_a_last_number_that_may_be_cut_is_refused(tmp_path, layout, counts):
    x = (np.nan_to_num(X) + 100.03125).round(5)
    x = x.astype(int) if counts else x
    study = Study(x, tmp_path)
    (path,) = getattr(study, layout)()
    whole = path.read_bytes()
    path.write_bytes(whole[:-2])
    with pytest.raises(ValueError, match=r"line \d+.*end it with a line break"):
        read(path, study.samples)
    path.write_bytes(whole[:-1])  # The other numbers show that this one is whole.
    assert_close(read(path, study.samples), x, 1e-12)


def test_a_last_number_that_was_cut_in_its_exponent_is_refused(tmp_path):
    (path := tmp_path / "Lung.csv").write_text("gene,D1,D2\na,1.25,2.75e-0")
    with pytest.raises(ValueError, match="end it with a line break"):
        read(path)


def moved(frame, name, place):
    frame = frame.copy()
    frame.insert(place % frame.shape[1], name, frame.pop(name))
    return frame


@pytest.mark.parametrize("layout", ["gct", "table", "csv", "european", "parquet"])
@pytest.mark.parametrize("place", [1, 2, 5, 30, -1])
def test_a_column_of_text_may_stand_anywhere(study, layout, place):
    usual = study.matrix
    more = usual.assign(biotype=["coding", "long, non-coding"] * 3)
    frames = [moved(more, "biotype", place), moved(usual, "Description", place)]
    frames = frames[place == 1 :] if layout == "gct" else [*frames, moved(usual, "Name", place)]
    for study.matrix in frames:
        with GeneReader(getattr(study, layout)(), study.samples, transform="none") as reader:
            np.testing.assert_array_equal(next(reader.blocks())[1], X)
            assert reader.genes == study.genes and reader.symbols[1] in ("S1", "a, b")


def test_aligned_columns_and_decimal_commas_without_symbols(study):
    frame = study.matrix.drop(columns="Description")
    path = study.folder / "x.txt"
    for table in (
        frame.to_string(index=False),
        frame.set_index("Name").rename_axis(None).to_string(),
    ):
        path.write_text(table + "\n")
        np.testing.assert_array_equal(read(path, study.samples), X)
    full = study.write("x.csv", frame.fillna(0.5), sep=";", decimal=",")
    np.testing.assert_array_equal(read(full, study.samples)[0], X[0])


@pytest.mark.parametrize(
    ("ids", "layout", "message"),
    [
        ("a b a c d e", "v10", r"several rows with one id \(a\).*--gene-list"),
        ("a b  c d e", "table", "number 3 after b has no id"),
        ("a b\0 x c d e", "parquet", "number 2 after a has a NUL"),
    ],
)
def test_ids_that_name_no_one_gene(study, ids, layout, message):
    study.matrix["Name"] = ids.split(" ")
    with pytest.raises(ValueError, match=message):
        read(getattr(study, layout)(), study.samples)
    np.testing.assert_array_equal(read(getattr(study, layout)(), study.samples, genes="d"), X[[4]])


def test_bgzip_that_was_cut_between_blocks(study):
    def block(content):
        return b"\x1f\x8b\x08\x04\0\0\0\0\0\xff\x06\0BC\x02\0\0\0" + gzip.compress(content)[10:]

    files = study.bed()
    text = files[0].read_bytes()
    files[0].write_bytes(block(text[:99]) + block(text[99:]) + block(b""))
    np.testing.assert_array_equal(read(files), X)
    files[0].write_bytes(block(text))
    with pytest.raises(ValueError, match="truncated"):
        read(files)


@pytest.mark.parametrize("layout", ["gct", "split_by_gene", "v8", "parquet"])
def test_transforms(study, layout):
    files = getattr(study, layout)()
    library = np.nanmedian(np.where(np.isnan(X).all(axis=0), np.nan, np.nansum(X, axis=0)), axis=0)
    cpm = read(files, study.samples, transform="log-cpm", size_factors="none", genes="S3")
    assert_close(cpm[0], np.log2((X[3] + 0.5) / (library + 1) * 1e6), 1e-12, nan=True)
    ranks = rankdata(X, axis=1, nan_policy="omit")
    expected = norm.ppf((ranks - 0.5) / np.isfinite(X).sum(axis=1, keepdims=True))
    assert_close(read(files, study.samples, transform="rank-normal"), expected, 1e-12, nan=True)


def test_negative_values(tmp_path):
    study = Study(X - 1, tmp_path)
    assert_close(next(GeneReader(study.bed()).blocks())[1], X - 1, 1e-12, nan=True)
    for files, options in ((study.bed(), {"transform": "log2"}), (study.parquet(), {})):
        with pytest.raises(ValueError, match=r"negative.*--transform none"):
            GeneReader(files, study.samples, **options)


def test_sample_tables_of_the_consortium_and_of_another_study(study):
    table = study.cells.set_axis(["sample_id", "donor_id", "tissue_id"], axis=1)
    np.testing.assert_array_equal(read(study.gct(), study.write("c.txt", table)), X)
    runs = {sample: f"{i} run" for i, sample in enumerate(table.sample_id)}
    table = table.replace(runs).set_axis(["run", "mouse", "diet"], axis=1)
    in_r = {sample: "X" + run.replace(" ", ".") for sample, run in runs.items()}
    files = study.write("x.csv", study.matrix.rename(columns=in_r), sep=",")
    np.testing.assert_array_equal(read(files, study.write("d.csv", table, sep=",")), X)
    table = table.rename(columns={"mouse": "cage"}).assign(again=table.run, day=table.diet)
    samples, names = study.write("d.csv", table, sep=","), {"sample_column": "run"}
    for flag, name in (("sample", None), ("tissue", "diet"), ("donor", "cage")):
        with pytest.raises(ValueError, match=f"--{flag}-column"):
            read(files, samples, **names if name else {})
        names |= {f"{flag}_column": name} if name else {}
    np.testing.assert_array_equal(read(files, samples, **names), X)


def test_files_that_do_not_go_together(study):
    with pytest.raises(ValueError, match=r"several tissues.*--samples"):
        read(study.gct())
    with pytest.raises(ValueError, match=r"both hold ENSG0\.2"):
        read(study.gct() + study.table(), study.samples)
    with pytest.raises(ValueError, match="Give --transform"):
        GeneReader(study.bed()[:1] + study.v8()[1:])


def test_covariates_equal_least_squares(study):
    own = np.random.default_rng(1).normal(size=(3, 20, 4))
    own[0, :, 3], own[1, :, 3], own[2, :5] = 1, own[1, :, 0] - own[1, :, 1], np.nan
    files = [study.covariates(name + ".v8", c) for name, c in zip(study.ids, own, strict=True)]
    with pytest.warns(UserWarning, match=r"left out of Organ - Part \(02\)"):
        x = read(study.gct(), study.samples, transform="log2", covariates=files)
    assert_close(
        x, [least_squares_residuals(np.log2(gene + 1), own) for gene in X], 1e-10, nan=True
    )


def test_covariates_that_cannot_be_fitted_name_their_tissue(study):
    many = np.random.default_rng(1).normal(size=(20, 18))
    with pytest.warns(UserWarning, match=r"Too few donors.*Organ - Part \(01\).*\(02\)"):
        x = read(study.gct(), study.samples, covariates=study.covariates("all", many))
    assert np.isnan(x[:, :, 1:]).all() and np.isfinite(x[0, :, 0]).all()
    with pytest.raises(ValueError, match=r"Lung.* gives none of the tissues"):
        read(study.gct(), study.samples, covariates=study.covariates("Lung", many))
    study.donors = [f"K{d}" for d in range(20)]
    with pytest.raises(ValueError, match=r"covariates of Organ - Part \(00\), names no donor"):
        read(study.gct(), study.samples, covariates=study.covariates(study.ids[0], many))


@pytest.mark.slow
def test_the_real_files(shared):
    folder = shared / "data/gtex_v8"
    reader = GeneReader(folder / "tpm_kidney_medulla.gct.gz", transform="none")
    frame = pd.read_csv(folder / "tpm_kidney_medulla.gct.gz", sep="\t", skiprows=2)
    assert (reader.genes, reader.symbols) == (list(frame.Name), list(frame.Description))
    assert_close(next(reader.blocks(56200))[1][:, :, 0], frame.iloc[:, 3:], 1e-15)

    tables = folder / "sample_attributes.tsv", folder / "consortium_samples.txt"
    with pytest.warns(UserWarning, match="the file ends at 59"):
        portal, consortium = (read(folder / "reads_59_genes.gct.gz", table) for table in tables)
    assert portal.shape == (59, 948, 54)
    np.testing.assert_array_equal(portal, consortium)

    path = folder / "Colon_Transverse.v8.covariates.txt"
    colon = {"samples": tables[0], "tissues": "colon_transverse", "transform": "log2"}
    plain = GeneReader(folder / "tpm_49_genes.gct.gz", **colon)
    covariates = pd.read_csv(path, sep="\t", index_col=0).T.reindex(plain.donors).to_numpy()
    with pytest.warns(UserWarning, match=r"Colon - Transverse \(38 of 406\)"):
        x = read(folder / "tpm_49_genes.gct.gz", covariates=path, **colon)
    expected = [least_squares_residuals(gene, [covariates]) for gene in next(plain.blocks())[1]]
    assert_close(x, expected, 1e-10, nan=True)


def test_ranks_tell_apart_values_that_differ_in_their_last_bits():
    rng = np.random.default_rng(0)
    near = 1 + np.finfo(float).eps * rng.integers(0, 40, (4, 300))
    tiny = np.finfo(float).smallest_subnormal * rng.integers(-20, 20, (2, 300))
    values = np.vstack([near, -near, tiny, rng.normal(size=(3, 300)).round(1)])
    values[-1, :3] = -np.inf, -0.0, 0.0
    for x in (values, np.where(rng.random(values.shape) < 0.3, np.nan, values)):
        ranks, n = rankdata(x, axis=1, nan_policy="omit"), np.sum(~np.isnan(x), axis=1)
        assert_close(rank_normal(x), norm.ppf((ranks - 0.5) / n[:, None]), 1e-12, nan=True)
