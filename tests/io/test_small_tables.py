"""Sample tables, covariates, gene lists and label columns, as people save them."""

import warnings

import numpy as np
import pandas as pd
import pytest

from jaxcorpcor.io import GeneReader, read_gct
from tests.helpers import assert_close, least_squares_residuals
from tests.io.test_layouts import SAVED, X, read
from tests.study import Study


@pytest.fixture
def study(tmp_path):
    return Study(X, tmp_path, ["Liver", "Lung", "Whole Blood"])


def as_r(frame, sep="\t"):
    return frame.to_csv(sep=sep, index_label=False, quoting=2)


SAMPLE_TABLES = {
    "row names": lambda t: as_r(t.set_index("SAMPID")),
    "row names and spaces": lambda t: as_r(t.set_index("SAMPID"), " "),
    "row names twice": lambda t: as_r(t.set_index("SAMPID", drop=False)),
    "row names and an empty column": lambda t: as_r(t.set_index("SAMPID").assign(z="")),
    "numbers from 2": lambda t: as_r(t.set_axis(t.index + 2)),
    "numbers and an empty column": lambda t: as_r(t.set_axis(t.index + 2).assign(z="")),
    "write.csv": lambda t: t.set_index("SAMPID").rename_axis(None).to_csv(quoting=2),
    "pandas": lambda t: t.to_csv(),
    "delimiters at the ends": lambda t: (
        t.to_csv(index=False).replace("\n", ",\n").replace(",\n", "\n", 1)
    ),
    "title": lambda t: "SAMPID by tissue, 2024\n\n" + t.to_csv(sep=";", index=False),
    "a note of two lines": lambda t: t.assign(SMTS="thawed,\ntwice").to_csv(index=False),
    "a last note of two lines": lambda t: t.assign(z="a\nb").to_csv(sep="\t", index=False),
    "stray quotes": lambda t: t.assign(SMTS=np.resize(['"a', "b", '8"'], len(t))).to_csv(
        sep="\t", index=False, quoting=3
    ),
}


@pytest.mark.parametrize("name", SAMPLE_TABLES)
def test_sample_tables(study, name):
    text = SAMPLE_TABLES[name](study.cells.rename(columns={"donor": "SMTS"}))
    for save in ("plain", "windows", "old mac", "utf-16", "gzip"):
        study.samples.write_bytes(SAVED[save](text))
        np.testing.assert_array_equal(read(study.gct(), study.samples), X, save)


def test_the_real_sample_table_from_r(shared, tmp_path):
    folder = shared / "data/gtex_v8"
    table = pd.read_csv(folder / "sample_attributes.tsv", sep="\t")
    for frame in (table.set_index("SAMPID"), table.set_axis(table.index + 2)):
        (tmp_path / "r.txt").write_text(as_r(frame))
        assert len(GeneReader(folder / "tpm_49_genes.gct.gz", tmp_path / "r.txt").tissues) == 54


def test_labels_typed_by_hand(study):
    table = study.cells.replace({"Whole Blood": "None"})
    table.loc[table.index[table.SMTSD == "Lung"][:2], "SMTSD"] = "lung "
    with pytest.warns(UserWarning, match="'lung' as 'Lung'"):
        np.testing.assert_array_equal(read(study.gct(), study.write("t.txt", table)), X)
    alleles = study.write("t.txt", study.cells.replace({"Liver": "AA", "Lung": "Aa"}))
    assert GeneReader(study.gct(), alleles).tissues == ["AA", "Aa", "Whole Blood"]


@pytest.mark.parametrize("typed", ["Aé - b.", "Aé – b", "Ae\u0301 - b", "Ａé - b"])
def test_labels_from_a_word_processor(study, typed):
    table = study.cells.replace({"Liver": "Aé - b", "Lung": "Aé b"})
    table.loc[table.index[table.SMTSD == "Aé - b"][0], "SMTSD"] = typed
    with pytest.warns(UserWarning, match="as 'Aé - b'.$"):
        np.testing.assert_array_equal(read(study.gct(), study.write("t.txt", table)), X)


def test_sample_tables_that_need_a_word(study):
    text = study.cells.to_csv(index=False)
    study.samples.write_bytes(text.replace("Liver", "Lébèr").encode("cp1252"))
    with pytest.warns(UserWarning, match="Windows-1252.* save the file as UTF-8.$"):
        assert "Lébèr" in GeneReader(study.gct(), study.samples).tissues
    study.samples.write_text(text.replace("GTEX-D001,", "a,b,", 1))
    with pytest.raises(ValueError, match="has 4 fields but the header has 3"):
        read(study.gct(), study.samples)


@pytest.mark.parametrize("donors", [2, 17])
def test_gtexs_rule_does_not_merge_other_donors(study, donors):
    ids = {s: f"TCGA-S{int(s[6:9]) % donors}-{s[6:]}" for s in study.cells.SAMPID}
    files = study.gct(frame=study.matrix.rename(columns=ids))
    table = study.write("t.txt", study.cells.replace(ids))
    with pytest.raises(ValueError, match="--donor-column"):
        read(files, table)
    np.testing.assert_array_equal(read(files, table, donor_column="donor"), X)


@pytest.mark.parametrize("layout", ["gct", "table", "split_by_gene", "parquet"])
def test_summary_rows_are_no_genes(study, layout):
    rows = study.matrix[:2].assign(Name=["__no_feature", "N_unmapped"])
    study.matrix = pd.concat([rows[1:], study.matrix, rows[:1]], ignore_index=True)
    with pytest.warns(UserWarning, match="summaries and not genes: N_unmapped; __no_feature"):
        np.testing.assert_array_equal(read(getattr(study, layout)(), study.samples), X)


@pytest.mark.filterwarnings("ignore:.*seem to name no donor")
@pytest.mark.parametrize(
    "labels",
    [
        {"score": 0},
        {"score": 0, "strand": "."},
        {"info": "L=1;T=2", "strand": "+"},
        {"gid": "G", "strd": "-"},
        {"gc": 0.4, "biotype": "coding"},
        {"gc": 0.4},
    ],
    ids=str,
)
def test_bed_files_give_their_donors_alone(study, labels):
    files = study.bed()
    for path in files:
        frame = pd.read_csv(path, sep="\t").rename(columns={"gene_id": "name"})
        parts = frame.iloc[:, :4].assign(**labels), frame.iloc[:, 4:]
        study.write(path.name, pd.concat(parts, axis=1))
    np.testing.assert_array_equal(read(files), X)


def test_bed_files_from_a_spreadsheet(study):
    files = study.bed()
    for path in files:
        frame = pd.read_csv(path, sep="\t", dtype=str)
        frame.iloc[:, 4:] = "−" + frame.iloc[:, 4:]
        frame.loc[len(frame)] = ["Total", "0", "0", "", *frame.iloc[0, 4:]]
        study.write(path.name, frame)
    with pytest.warns(UserWarning, match="not genes: Total"):
        np.testing.assert_array_equal(read(files), -X)


def test_titles_case_and_file_names(study):
    (path,) = study.gct()
    path.write_text("Our study, 2024\n\n" + path.read_text().replace("GTEX-D", "gtex-d"))
    np.testing.assert_array_equal(read(path, study.samples), X)
    assert read_gct(path).genes == study.genes
    files = [path.rename(path.with_name(f"study.{path.name}")) for path in study.bed()]
    assert GeneReader(files).tissues == study.tissues
    np.testing.assert_array_equal(read(files), X)
    halves = [study.gct(f"Lung.{k}.gct", next(study.parts())[1][k::2])[0] for k in (0, 1)]
    assert GeneReader(halves).tissues == ["Lung"]


COVARIATES = {
    "pandas": lambda t: t.to_csv(),
    "pandas by row": lambda t: t.set_index("donor").T.reset_index(names="ID").to_csv(),
    "transposed": lambda t: t.T.to_csv(),
    "write.table": lambda t: as_r(t.set_index("donor"), " "),
    "write.table by row": lambda t: as_r(t.set_index("donor").T),
    "PLINK": lambda t: t.set_index([np.zeros(20, int), "donor"]).to_csv(
        sep=" ", index_label=["FID", "IID"]
    ),
    "PLINK without a header": lambda t: t.set_index(t.donor).to_csv(sep=" ", header=False),
    "donors last": lambda t: t.iloc[::-1, ::-1].to_csv(index=False),
    "european": lambda t: "Covariates\n" + t.to_csv(sep=";", decimal=",", index=False),
}


@pytest.mark.parametrize("name", COVARIATES)
def test_covariate_tables(study, name):
    rng = np.random.default_rng(0)
    age, male, ill, smoking = rng.normal(50, 9, 20), *rng.integers([2, 2, 3], size=(20, 3)).T
    table = pd.DataFrame({"donor": study.donors, "age": age, "ill": ill == 1})
    table["sex"], table["smoking"] = np.take(["F", "M"], male), np.take(["None", "a", "b"], smoking)
    path = study.folder / "study.all.covariates.txt"
    path.write_text(COVARIATES[name](table))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        x = read(study.gct(), study.samples, covariates=path)
    assert "(3 levels)" in str(caught[-1].message)
    design = np.column_stack([age, male, ill, smoking == 1, smoking == 2])
    assert_close(x, [least_squares_residuals(gene, [design] * 3) for gene in X], 1e-9, nan=True)


def test_a_spoilt_covariate_is_named(study):
    table = pd.DataFrame({"ID": study.donors, "age": [*range(19), "old"]})
    with pytest.raises(ValueError, match="bad 'age' for GTEX-D019: 'old' is text"):
        read(study.gct(), study.samples, covariates=study.write("all.covariates.txt", table))


@pytest.mark.parametrize(
    ("text", "said"),
    [
        ("S1\nENSG4\n", None),
        ("ENSG1.2\tS1\nENSG4.2\tS2\n", None),
        ("ENSG1.2 S1\nENSG4.2 S4\n", None),
        ('"","x"\n"1","S1"\n"2","S4"\n', None),
        ("gene,logFC,note\nS1,2.5,went up\nS4,-1,\n", None),
        ("# mine\nS1, S4\n", None),
        ("ENSG1.2;ENSG4.2", None),
        ("ENSG1.7\nENSG4.9\n", "2 genes matched loosely.*ENSG1.7 as ENSG1.2 S1"),
        ("s1\nS4\n", "1 genes matched loosely.*s1 as"),
        ("S1,S9,S4\n", "1 selected genes are not in .*: S9"),
        ("S1\nS1.2\nS4\n", "1 selected genes are not in .*: S1.2"),
    ],
)
@pytest.mark.parametrize("layout", ["gct", "parquet"])
def test_gene_lists(study, text, said, layout):
    (study.folder / "list").write_text(text)
    files = getattr(study, layout)()
    with pytest.warns(UserWarning, match=said) if said else warnings.catch_warnings():
        reader = GeneReader(files, study.samples, genes=study.folder / "list")
    assert reader.symbols == ["S1", "S4"]
