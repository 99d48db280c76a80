import gzip
import pickle

import numpy as np
import pandas as pd
import pytest

from jaxcorpcor.io import GCT, GeneReader, read_gct

IDS = "GTEX-A-01-SM-1\tGTEX-A-02-SM-2\tGTEX-B-01-SM-3\tGTEX-A-03-SM-4"
ROWS = ["ENSG1.5\tX\t1\t3\t7\t15", "ENSG1.5_PAR_Y\tX\t0\tNA\t1\t3"]
PLAIN = "\n".join(["#1.2", "2\t4", f"Name\tDescription\t{IDS}", *ROWS, ""])
NUMBERED = "\n".join([f"id\tName\tDescription\t{IDS}", f"0\t{ROWS[0]}", f"1\t{ROWS[1]}"])
ATTRIBUTES = """SAMPID\tNOTES\tSMTSD
GTEX-A-01-SM-1\t2 pieces, 8" long\tLung
GTEX-A-02-SM-2\t"unclosed\tLiver
GTEX-B-01-SM-3\t\tLung
GTEX-A-03-SM-4\t\tLiver
GTEX-Z-09-SM-9\t\tSkin
GTEX-Z-09-SM-8\t\t
"""


@pytest.fixture
def write(tmp_path):
    def write(content, name="x.gct"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / name

    return write


def test_the_files_of_cmappy(shared):
    paths = sorted((shared / "data/gct").glob("*.gct"))
    assert len(paths) == 5
    for path in paths:
        genes, samples = map(int, path.read_text().splitlines()[1].split()[:2])
        frame = pd.read_csv(path, sep="\t", skiprows=2, dtype=str).iloc[-genes:]
        gct = read_gct(path)
        np.testing.assert_array_equal(gct.values, frame.iloc[:, -samples:].to_numpy(float))
        assert (gct.genes, gct.samples) == (list(frame.iloc[:, 0]), list(frame.columns[-samples:]))


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        gzip.compress(PLAIN.encode(), mtime=0),
        PLAIN.replace("\n", "\t\r\n").encode("utf-8-sig"),
        PLAIN.encode("utf-16"),
        PLAIN.replace("NA", "") + "\n\n",
        "#1.2\n2\t4\n" + NUMBERED,
        "#1.3\n2\t4\t2\t0\n" + NUMBERED,
    ],
    ids=["plain", "gzip", "spreadsheet", "utf-16", "empty cell", "numbered 1.2", "numbered 1.3"],
)
def test_forms_of_one_file(write, content):
    gct = read_gct(write(content))
    np.testing.assert_array_equal(gct.values, [[1, 3, 7, 15], [0, np.nan, 1, 3]])
    assert gct[1:] == (["ENSG1.5", "ENSG1.5_PAR_Y"], ["X", "X"], IDS.split())


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (gzip.compress(PLAIN.encode(), mtime=0)[:-12], "truncated"),
        (PLAIN.replace("\t15", ""), "line 4: 5 fields where the header has 6"),
        (PLAIN.replace("2\t4\n", "3\t4\n")[:-1], "3 genes but the file ends at 2, unfinished"),
        (PLAIN.replace("2\t4\n", "1\t4\n"), "line 5.*there are more"),
        (PLAIN.replace("2\t4\n", "2\t5\n"), "5 samples but 4"),
        (PLAIN.replace("2\t4\n", "2\t4000000000\n"), "outside the limits"),
        (PLAIN.replace("\t15", "\t1,500"), "line 4, sample GTEX-A-03-SM-4: the comma"),
        (PLAIN.replace("\t15", "\tinf"), "line 4.*infinite"),
        (PLAIN.replace("Name", "A title\nName"), "line 3.*4 samples but 0"),
        (PLAIN[5:], "starts with #1.2"),
        ("x" * (2**24 + 1), "longer than the limit"),
    ],
    ids=lambda value: None if len(value) < 40 else "",
)
def test_faults(write, content, message):
    with pytest.raises(ValueError, match=message):
        read_gct(write(content))


def test_genes_as_donors_by_tissues(write):
    gct, samples = (
        write(PLAIN.replace("GTEX-B-01-SM-3", "GTEX.B.01.SM.3")),
        write(ATTRIBUTES, "a.txt"),
    )
    reader = GeneReader(gct, samples)
    assert (reader.donors, reader.tissues) == (["GTEX-A", "GTEX-B"], ["Liver", "Lung"])
    ((start, x),) = reader.blocks()
    assert start == 0
    np.testing.assert_array_equal(x, [[[3, 1], [np.nan, 3]], [[2, 0], [np.nan, 1]]])

    chosen = {"genes": ["ENSG1"], "tissues": ["Lung"], "size_factors": "none"}
    reader = GeneReader(gct, samples, transform="log-cpm", **chosen)
    ((_, x),) = reader.blocks()
    assert reader.genes == ["ENSG1.5"]
    np.testing.assert_allclose(x.ravel(), np.log2(np.array([1.5e6, 7.5e6]) / (1 + (1 + 8) / 2)))

    everything = GeneReader(gct, samples)
    write(PLAIN.replace("\t15", "\t16"))
    with pytest.raises(ValueError, match="changed while"):
        list(everything.blocks())
    gct.unlink()  # chosen genes are kept from the first pass
    np.testing.assert_array_equal(next(reader.blocks())[1], x)


def test_selections_that_match_nothing(write):
    gct, samples = write(PLAIN), write(ATTRIBUTES, "a.txt")
    with pytest.raises(ValueError, match="No sample id"):
        GeneReader(gct, write(ATTRIBUTES.replace("GTEX", "K"), "b.txt"))
    with pytest.raises(ValueError, match="no column SMTS"):
        GeneReader(gct, samples, tissue_column="SMTS")
    with pytest.raises(ValueError, match="None of the selected genes"):
        GeneReader(gct, samples, genes=["Y"])
    with pytest.raises(ValueError, match="tissue 'Skin'"):
        GeneReader(gct, samples, tissues=["Skin"])
    with pytest.raises(ValueError, match=r"line 4.*negative.*--transform none"):
        GeneReader(write(PLAIN.replace("\t15", "\t-1")), samples)


def test_a_file_cut_down_to_some_of_its_lines(write):
    with pytest.warns(UserWarning, match="56200 genes but the file ends at 2"):
        assert len(read_gct(write(PLAIN.replace("2\t4\n", "56200\t4\n"))).genes) == 2


def test_gct_1_3_with_real_ids_and_cmappy_s_missing_value(write):
    rows = NUMBERED.replace("\n0\t", "\n5720\t").replace("\n1\t", "\n466\t").replace("NA", "-666")
    gct = read_gct(write("#1.3\n2\t4\t2\t0\n" + rows))
    assert gct.genes == ["5720", "466"] and np.isnan(gct.values[1, 1])


def test_the_name_that_pickles_hold_is_kept():
    assert pickle.loads(b"cjaxcorpcor.io._gct\nGCT\n.") is GCT
