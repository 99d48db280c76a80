"""Choosing donors, adjusting for their columns, and comparing two groups of them."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import jaxcorpcor as jc
from jaxcorpcor.cli import main
from tests.helpers import assert_close
from tests.study import Study

RNG = np.random.default_rng(0)
WOMEN = np.arange(80) % 2 == 0
X = RNG.normal(size=(6, 80, 3))
X[0, WOMEN] += 2 * RNG.normal(size=(40, 1))
X[:, :6, 2] = np.nan


@pytest.fixture
def study(tmp_path):
    study = Study(X, tmp_path, ["A", "B", "C"])
    columns = {"SEX": np.where(WOMEN, "F", "M"), "age": RNG.integers(20, 80, 80), "site": "Oslo"}
    study.table = pd.DataFrame(columns, pd.Index(study.donors, name="SUBJID"))
    study.table["ward"], study.table["ill"] = np.arange(80) % 3, 1 * (np.arange(80) < 3)
    study.cells["rin"] = RNG.random(len(study.cells))
    study.samples = study.write("samples.txt", study.cells)
    return study


def values(study, donors=None, **options):
    donors = study.table if donors is None else donors
    reader = jc.io.GeneReader(
        study.gct(), study.samples, transform="none", donors=donors, **options
    )
    return reader, next(reader.blocks())[1]


def test_where_keeps_the_samples_that_meet_every_condition(study):
    reader, x = values(study, where={"sex": "f", "Ward": [0, 2.0]})
    kept = WOMEN & (study.table.ward != 1)
    assert reader.donors == list(study.table.index[kept])
    assert_close(x, X[:, kept], 1e-12, nan=True)


def test_adjust_removes_columns_of_both_tables(study):
    study.table["age"] = study.table.age.where(np.arange(80) != 9)
    with pytest.warns(UserWarning, match="site is the same|without covariates") as caught:
        x = values(study, adjust=["sex", "age", "rin", "site"])[1]
    assert len(caught) == 2
    rin = study.cells[study.cells.SMTSD == "C"].set_index("donor").rin
    design = study.table.assign(one=1, sex=WOMEN, rin=rin)[["one", "sex", "age", "rin"]].astype(
        float
    )
    rows = design.notna().all(axis=1).to_numpy()
    a, y = design.to_numpy()[rows], X[:, rows, 2].T
    assert_close(x[:, rows, 2].T, y - a @ np.linalg.lstsq(a, y)[0], 1e-9)
    assert np.isnan(x[:, 9]).all()


@pytest.mark.parametrize(
    "save",
    [
        lambda t: t[::-1].to_csv(sep=";"),
        lambda t: "Donors of 2020\n\n" + t.to_csv(sep="\t").replace("\n", "\r\n\r\n"),
        lambda t: t.reset_index().to_csv(),
        lambda t: t.assign(site="the far north of the land").to_csv(sep="\t"),
        lambda t: t.rename(index=str.lower).to_csv(sep=" ", index_label=False),
        lambda t: t.assign(
            SEX=np.where(np.arange(80) % 5, t.SEX, t.SEX.str.lower() + " ")
        ).to_csv(),
    ],
)
def test_a_table_of_donors_as_people_save_it(study, save):
    (path := study.folder / "donors.txt").write_text(save(study.table), newline="")
    options = {"where": {"sex": "F"}, "adjust": "age"}
    assert_close(values(study, path, **options)[1], values(study, **options)[1], 1e-12, nan=True)


def command(study, flags):
    donors = study.write("donors.csv", study.table, sep=",", index=True)
    files = [*study.gct(), "--samples", study.samples, "--donors", donors]
    return main(["genes", *map(str, files), "-o", str(study.folder / "out.zarr"), *flags.split()])


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--adjust weight", "No table has the column 'weight'. They have SUBJID, SEX, age"),
        ("--where sex=W", "No sample has sex=W. Its values are F; M"),
        ("--compare ward", "has 3: 0; 1; 2. Choose two with --where"),
        ("--compare sex --where sex=F", "has 1: F"),
        ("--compare ill", "0 has 77 and 1 has 3"),
        ("--compare SMTSD --tissue A --tissue B", "differs between the samples"),
        ("", "--donors needs columns"),
    ],
)
def test_a_design_that_cannot_work_is_refused_before_any_work(study, flags, cause, capsys):
    assert command(study, flags) == 1 and cause in capsys.readouterr().err
    assert not list(study.folder.glob("out.zarr*"))


def test_a_comparison_is_stored_summarised_and_drawn(study, capsys):
    flags, out = "--estimator cor --transform none", study.folder / "out.zarr"
    assert command(study, f"{flags} --compare sex") == 0
    store = xr.open_zarr(out)
    assert (store.cor_a.group, store.cor_b.group) == ("sex=F", "sex=M")
    a, b = (np.array([pd.DataFrame(x[rows]).corr() for x in X]) for rows in (WOMEN, ~WOMEN))
    assert_close(store.cor_a, a, 1e-9)
    assert_close(store.cor_b, b, 1e-9)
    table = jc.genes.summarize(out)
    assert_close(table.mean_difference, (a - b).sum(axis=(1, 2)) / 6, 1e-9)
    assert_close(table.q_value, stats.false_discovery_control(table.p_value), 1e-9)
    assert list(table.q_value < 1e-3) == [True] + [False] * 5
    figure = jc.plot.gene(store.isel(gene=0))
    assert_close(figure.axes[1].images[0].get_array(), b[0], 1e-9)
    assert [ax.get_title() for ax in figure.axes[:2]] == ["sex=F", "sex=M"]

    assert command(study, f"{flags} --where site=Oslo") == 1
    assert "compare=sex" in capsys.readouterr().err
    study.table["SEX"] = np.roll(study.table.SEX, 1)
    assert command(study, f"{flags} --compare sex") == 1
    assert "other data" in capsys.readouterr().err
