import numpy as np
import pandas as pd
import pytest

from jaxcorpcor.cli import main
from tests.helpers import assert_close, data

FRAME = pd.DataFrame(data(24, 6), [f"s-{i}" for i in range(24)]).add_prefix("g")


@pytest.fixture
def pairs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)

    def run(arguments):
        status = main(["pairs", *arguments.split(), "-o", "out.csv"])
        return status or pd.read_csv("out.csv")

    return run


def assert_of(frame, found):
    assert_close(found.cor, [frame[a].corr(frame[b]) for a, b in found[["a", "b"]].values], 1e-9)


def test_a_table_in_either_direction(pairs):
    FRAME.to_csv("x.csv")
    FRAME.T.to_csv("genes.txt", sep=";", decimal=",")
    found = pairs("x.csv --count 4")
    assert_close(found.cor.abs(), np.sort(np.triu(FRAME.corr().abs(), 1), None)[:-5:-1], 1e-9)
    assert_of(FRAME, found)
    pd.testing.assert_frame_equal(pairs("genes.txt --transpose --count 4"), found)


@pytest.mark.slow
def test_a_second_table_and_covariates_are_matched_by_name(pairs, capsys):
    FRAME.iloc[:, :4].T.to_csv("x.csv")
    FRAME.iloc[:1:-1, 4:].to_csv("y.csv")
    sex = pd.Series(["F", "M"] * 12, FRAME.index, name="sex")
    sex.iloc[::-1].rename(index=lambda name: name.replace("-", ".")).to_csv("c.csv")
    found = pairs("x.csv y.csv --transpose --covariates c.csv --per-column --count 1")
    assert list(found.a) == ["g0", "g1", "g2", "g3"] and set(found.n) == {22}
    assert_of(FRAME[2:] - FRAME[2:].groupby(sex).transform("mean"), found)
    assert "2 of 24 samples lack values in y.csv" in capsys.readouterr().err


def test_tables_that_cannot_be_matched(pairs, capsys):
    FRAME.to_csv("x.csv")
    FRAME[1:].to_csv("short.csv", index=False)
    FRAME.rename(index="other{}".format).add_prefix("h").to_csv("other.csv")
    pd.concat([FRAME, FRAME[:1]]).to_csv("twice.csv")
    for name, cause in (
        ("short", "Name the samples"),
        ("other", "none of"),
        ("twice", "s-0 twice"),
    ):
        assert pairs(f"x.csv {name}.csv") == 1 and cause in capsys.readouterr().err
