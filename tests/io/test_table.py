import csv
import gzip

import numpy as np
import pytest

from jaxcorpcor.io import read_table
from jaxcorpcor.io._table.write import write_matrix

CLEAN = ",a,Größe,c d\nr1,1.5,NA,-3\nr2,2.25,4e-1,1200.5\nr3,0.5,7,\n"
VALUES = [[1.5, np.nan, -3], [2.25, 0.4, 1200.5], [0.5, 7, np.nan]]
TABS, SEMICOLONS = CLEAN.replace(",", "\t"), CLEAN.replace(",", ";")

SAVED_AS = {
    "clean": CLEAN,
    "tabs": TABS,
    "semicolons": SEMICOLONS,
    "decimal commas": SEMICOLONS.replace(".", ","),
    "quoted decimal commas": '"'
    + TABS.strip("\n").replace(".", ",").replace("\t", '","').replace("\n", '"\n"')
    + '"',
    "thousands": SEMICOLONS.replace(".", ",").replace("1200", "1.200"),
    "declared delimiter": "sep=;\n" + SEMICOLONS,
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "old mac line ends": CLEAN.replace("\n", "\r"),
    "utf-8 mark": CLEAN.encode("utf-8-sig"),
    "utf-16": TABS.encode("utf-16"),
    "utf-16 without a mark": TABS.encode("utf-16-be"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "NaN and #N/A": CLEAN.replace("NA", "NaN").replace("7,", "7,#N/A"),
    "blank rows": "\n" + CLEAN.replace("\nr2", "\n\n,,,\nr2") + "\n\n",
    "title": "Expression in 2024\n\n" + CLEAN,
    "padded title": "Expression,,,\n" + CLEAN,
    "title with commas": "Expression, liver, 2024\n" + CLEAN,
    "comment": "# made by hand\n" + TABS,
    "named corner": "donor" + CLEAN,
    "write.table": '"a" "Größe" "c d"\n"r1" 1.5 NA -3\n"r2" 2.25 0.4 1200.5\n"r3" 0.5 7 NA\n',
    "write.table with tabs": TABS[1:],
    "trailing delimiters": CLEAN.replace("\n", ",\n"),
    "spaces and a true minus": CLEAN.replace(",", " , ").replace("-3", "−3"),
}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read


@pytest.mark.parametrize("name", SAVED_AS)
def test_tables_as_people_save_them(read, name):
    table = read(SAVED_AS[name])
    np.testing.assert_array_equal(table.values, VALUES)
    assert (table.columns, table.rows) == (["a", "Größe", "c d"], ["r1", "r2", "r3"])


def test_code_pages(read):
    with pytest.warns(UserWarning, match="line 1.*Windows-1252"):
        assert read(CLEAN.encode("cp1252")).columns[1] == "Größe"
    assert (
        read(CLEAN.replace("Größe", "Łódź").encode("cp1250"), encoding="cp1250").columns[1]
        == "Łódź"
    )


@pytest.mark.parametrize(
    ("text", "columns", "rows"),
    [
        ("a,b\n1.5,2\n3,4.5\n", ["a", "b"], None),
        ("1.5,2\n3,4.5\n", ["V1", "V2"], None),
        ("u,1.5,2\nv,3,4.5\n", ["V1", "V2"], ["u", "v"]),
        (",0,1\n0,1.5,2\n1,3,4.5\n", ["0", "1"], ["0", "1"]),
        ("a,b\n7,1.5,2\n9,3,4.5\n", ["a", "b"], ["7", "9"]),
        ("id,2019,2020\nu,1.5,2\nv,3,4.5\n", ["2019", "2020"], ["u", "v"]),
        ("Title\na;b\n1,5;2\n3;4,5\n", ["a", "b"], None),
    ],
)
def test_with_and_without_labels(read, text, columns, rows):
    table = read(text)
    assert (table.values.tolist(), table.columns, table.rows) == (
        [[1.5, 2], [3, 4.5]],
        columns,
        rows,
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("2.25", "high"), "line 3, column 'a': 'high' is text"),
        (CLEAN.replace("1.5", "high"), "line 2, column 'a': 'high' is text"),
        (CLEAN.replace("2.25", "-Inf"), "line 3.*infinite"),
        (CLEAN.replace("2.25,", ""), "line 3 has 3 fields"),
        (CLEAN.replace("2.25,", "2,25,"), "line 3 has 5 fields"),
        (CLEAN.replace("r2", '"r2'), "line 3: a quote"),
        (SEMICOLONS.replace("2.25", "2,25"), "line 3.*decimal mark"),
        ("a,b\n1.5,2\nx,3\n4,5\n", "line 3, column 'a'"),
        ("a\tb\n1,234\t2\n3\t4\n", "line 2.*decimals or thousands"),
        ("2019,2020\n1.5,2.5\n3.5,4.5\n0.5,0.1\n", "line 1.*--header"),
        (CLEAN + "Total,4.25,7.4,1197.5\n", "line 5 is a summary"),
        ("", "fewer than two lines"),
        (b"PK\x03\x04", "workbook"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "truncated"),
    ],
)
def test_faults_and_ambiguities_name_the_line_and_the_cause(read, content, message):
    with pytest.raises(ValueError, match=message):
        read(content)


def test_options_settle_ambiguities(read):
    assert read("a\tb\n1,234\t2\n3\t4\n", decimal=",").values[0, 0] == 1.234
    assert read("a\tb\n1,234\t2\n3\t4\n", decimal=".").values[0, 0] == 1234
    assert read("7,8\n5.5,2\n3,4\n", header=True, row_names=True).columns == ["8"]


def test_formulas_stay_text(tmp_path):
    labels = ["=1+1", "@SUM(A1)", "-2+3", '+cmd|"x"', "-1", "a,b"]
    write_matrix(tmp_path / "out.csv", np.eye(6), labels)
    rows = list(csv.reader((tmp_path / "out.csv").read_text().splitlines()))
    expected = [f"'{label}" for label in labels[:4]] + labels[4:]
    assert rows[0][1:] == [row[0] for row in rows[1:]] == expected


@pytest.mark.parametrize(
    ("text", "left_out", "rows"),
    [
        ("a,sample,b\n1.5,u,2\n3,v,4\n5,w,6\n", "'sample'", ["u", "v", "w"]),
        ("a,b,donor_id\n1.5,2,17\n3,4,12\n5,6,40\n", "'donor_id'", ["17", "12", "40"]),
        ("id,a,b,remarks\nu,1.5,2,\nv,3,4,thawed twice\nw,5,6,\n", "'remarks'", ["u", "v", "w"]),
        ("a,day,b,sex\n1.5,2020-01-02,2,f\n3,2020-01-03,4,m\n5,,6,m\n", "'day', 'sex'", None),
    ],
)
def test_columns_of_text_are_left_out_by_name(read, text, left_out, rows):
    with pytest.warns(UserWarning, match=f"Left out, as ids or text: {left_out}."):
        table = read(text)
    np.testing.assert_array_equal(table.values, [[1.5, 2], [3, 4], [5, 6]])
    assert (table.columns, table.rows) == (["a", "b"], rows)
