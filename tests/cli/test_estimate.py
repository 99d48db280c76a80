import json
import re

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm, rankdata

import jaxcorpcor as jc
from jaxcorpcor._catalog.estimators import ESTIMATORS
from jaxcorpcor._core.device.memory import host_memory
from jaxcorpcor.cli import _cache, _room, main
from tests.helpers import assert_close, data, finish, start_python

X = data(12, 4)
R = np.corrcoef(X.T)
EXPECTED = {
    "corshrink --prior normal": lambda: jc.corshrink_data(X, prior="normal").cor,
    "corshrink --se normal": lambda: jc.corshrink_data(X, se="normal").cor,
    "cov --transform rank-normal": lambda: np.cov(norm.ppf((rankdata(X, axis=0).T - 0.5) / 12)),
    "cor --method spearman": lambda: pd.DataFrame(X).corr("spearman"),
    "cov": lambda: np.cov(X.T),
    "cor_shrink --lam 0.5": lambda: (R + np.eye(4)) / 2,
    "cor_shrink --lam likelihood": lambda: jc.cor_shrink(X, lam="likelihood"),
    "cov_shrink --dependence serial": lambda: jc.cov_shrink(X, dependence="serial"),
    "cor_shrink --dependence 2": lambda: jc.cor_shrink(X, lam=2 * jc.estimate_lambda(X)),
    "cov.shrink": lambda: jc.cov_shrink(X),
    "invcor-shrink --lam 0": lambda: np.linalg.inv(R),
    "invcov_shrink --lam 0 --lam-var 0": lambda: np.linalg.inv(np.cov(X.T)),
    "pcor_shrink": lambda: jc.pcor_shrink(X),
    "powcor_shrink --alpha 2 --lam 0": lambda: R @ R,
    "ledoit_wolf": lambda: jc.ledoit_wolf(X).cov,
    "oas": lambda: jc.oas(X).cov,
    "target_shrinkage --target factor": lambda: jc.target_shrinkage(X, target="factor").cov,
    "nonlinear_shrinkage": lambda: jc.nonlinear_shrinkage(X).cov,
    "threshold_cor --rule hard --penalty 0.4": lambda: R * (np.abs(R) > 0.4),
    "graphical_lasso --penalty 0": lambda: R,
    "graphical_lasso_precision --penalty 0": lambda: np.linalg.inv(R),
    "pdsce --penalty 0.1": lambda: jc.pdsce(R, 0.1).cov,
}


def estimate(table, *options):
    out = table.with_name("out.csv")
    status = main(["estimate", str(table), "-o", str(out), *options])
    return pd.read_csv(out, index_col=0) if status == 0 else None


@pytest.fixture
def table(tmp_path):
    pd.DataFrame(X, columns=list("abcd")).to_csv(tmp_path / "x.csv")
    return tmp_path / "x.csv"


def test_every_estimator_is_tried():
    assert {re.sub("[.-]", "_", line.split()[0]) for line in EXPECTED} == set(ESTIMATORS)


@pytest.mark.parametrize("line", EXPECTED)
def test_estimators(table, line):
    result = estimate(table, "--estimator", *line.split())
    assert list(result.index) == list(result.columns) == list("abcd")
    assert_close(result, EXPECTED[line](), 1e-7)


def test_a_penalty_is_cross_validated_by_default(table):
    result = estimate(
        table, "--estimator", "threshold_cor", "--plot", str(table.with_name("p.png"))
    )
    assert table.with_name("p.png").read_bytes().startswith(b"\x89PNG")
    assert_close(result, jc.threshold_cor(R, np.max(np.abs(R) - np.abs(result.to_numpy()))), 1e-10)


def test_plin1(shared, tmp_path, capsys):
    (tmp_path / "x.csv").write_bytes((shared / "data/gtex_plin1.csv").read_bytes())
    expected = json.loads((shared / "reference/corshrink_plin1.json").read_text())["unimodal"]
    assert_close(
        estimate(tmp_path / "x.csv", "--se", "normal", "--min-eigenvalue", "0"),
        expected["cor"],
        1e-4,
    )
    assert "null mass 0.3847" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("a,b\n5,2\n3,NA\n4,5\n", "--estimator pcor_shrink", "row 2 of column 'b'.*--missing em"),
        ("a,b\n5,2\n3,x\n4,5\n", "", "line 3, column 'b'"),
        ("a,b\n5,2\n3,4\n", "", "2 rows but at least 3"),
        ("a,b\n5,2\n3,4\n4,5\n", "--lam 0.1", "--lam does not apply to corshrink"),
        ("a,b\n5,2\n3,4\n4,5\n", "--estimator powcor_shrink", "needs --alpha"),
        (("0.5," * 5000 + "0.5\n") * 3, "", "limit of 5000"),
        (("0.5," * 25_000 + "0.5\n") * 3, "--estimator oas", "limit of 25000"),
        (("0.5," * 10_000 + "0.5\n") * 3, "--estimator cor_shrink", "2.1 GB.*0.8 GB.*out.npy"),
        (("0.5," * 20_000 + "0.5\n") * 3, "--estimator cor", "needs about 29.3 GB.*4 GB are free"),
        ("a,b\n5,2\n3,4\n4,5\n", "--edges e.csv", "cannot test corshrink"),
    ],
    ids=range(10),
)
def test_errors_are_one_line_and_keep_an_earlier_output(
    table, capsys, monkeypatch, text, options, message
):
    monkeypatch.setattr(_room, "free_memory", lambda _: 4e9)
    table.write_text(text)
    table.with_name("out.csv").write_text("earlier")
    assert estimate(table, *options.split()) is None
    assert re.fullmatch(f"jaxcorpcor: error: .*{message}.*\n", capsys.readouterr().err)
    assert table.with_name("out.csv").read_text() == "earlier"


def test_a_wide_table_is_written_as_npy_with_its_labels(tmp_path):
    frame = pd.DataFrame(data(5, 6033).round(3)).add_prefix("g")
    frame.to_csv(tmp_path / "x.csv")
    flags = ["-o", str(tmp_path / "r.npy"), "--estimator", "cor_shrink", "--lam", "0.5"]
    assert main(["estimate", str(tmp_path / "x.csv"), *flags, "--dtype", "float32"]) == 0
    assert (tmp_path / "r.labels.txt").read_text().split() == list(frame)
    corner = np.load(tmp_path / "r.npy", mmap_mode="r")[-9:, -9:]
    assert_close(corner, (frame.iloc[:, -9:].corr() + np.eye(9)) / 2, 1e-5)
    assert 1e8 < host_memory() < np.inf


def test_edges(tmp_path):
    x = np.random.default_rng(0).normal(size=(200, 30))
    x[:, :2] += x[:, 2:4] * [1, -2]
    pd.DataFrame(x).add_prefix("g").to_csv(tmp_path / "x.csv")
    command = ["estimate", str(tmp_path / "x.csv"), "--edges", str(tmp_path / "e.csv")]
    assert main([*command, "--estimator", "cor", "--max-lfdr", "1e-4"]) == 0
    edges = pd.read_csv(tmp_path / "e.csv")
    assert list(edges.source + edges.target) == ["g1g3", "g0g2"]
    assert_close(edges.r, np.corrcoef(x.T)[[1, 0], [3, 2]], 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["sparse", "skewed", "few columns"])
def test_edges_of_partial_correlations_where_no_null_can_be_fitted(tmp_path, kind):
    rng = np.random.default_rng(1)
    x = {"sparse": rng.random((200, 30)) < 0.05, "skewed": np.exp(1.5 * rng.normal(size=(200, 30)))}
    chain = rng.normal(size=(200, 3)).cumsum(axis=1)
    pd.DataFrame(1.0 * x.get(kind, chain)).add_prefix("g").to_csv(tmp_path / "x.csv")
    command = ["estimate", str(tmp_path / "x.csv"), "--edges", str(tmp_path / "e.csv")]
    assert main([*command, "--estimator", "pcor_shrink"]) == 0
    edges = pd.read_csv(tmp_path / "e.csv")
    assert set(edges.source + edges.target) == (set() if kind in x else {"g0g1", "g1g2"})


def test_edges_of_data_with_gaps(tmp_path, capsys):
    rng = np.random.default_rng(1)
    x = rng.normal(size=(100, 60))
    x[:, 0] += 2 * x[:, 1]
    x[rng.random(x.shape) < np.linspace(0, 0.7, 60)] = x[:, 9] = np.nan
    pd.DataFrame(x).add_prefix("g").to_csv(tmp_path / "x.csv")
    command = ["estimate", str(tmp_path / "x.csv"), "--edges", str(tmp_path / "e.csv")]
    assert main([*command, "--estimator", "cor"]) == 0
    assert pd.read_csv(tmp_path / "e.csv").iloc[:, :2].values.tolist() == [["g0", "g1"]]
    assert main([*command, "--estimator", "pcor_shrink", "--missing", "em"]) == 1
    assert "Use --estimator cor" in capsys.readouterr().err


def test_a_cut_entry_of_the_cache_is_replaced_and_its_size_is_bounded(table, tmp_path, monkeypatch):
    command = ["-m", "jaxcorpcor", "estimate", table, "-o", tmp_path / "out.csv"]
    command += ["--estimator", "threshold_cor", "--penalty", "0.1"]
    finish(start_python(*command, XDG_CACHE_HOME=str(tmp_path)))
    entry = max(tmp_path.glob("jaxcorpcor/*/*"), key=lambda path: path.stat().st_size)
    whole = entry.stat().st_size
    entry.write_bytes(entry.read_bytes()[: whole // 2])
    assert len(finish(start_python(*command, XDG_CACHE_HOME=str(tmp_path))).splitlines()) == 1
    assert entry.stat().st_size > 0.9 * whole
    monkeypatch.setattr(_cache, "_MOST_BYTES", whole // 2)
    _cache._prune(entry.parent)
    assert not entry.exists()


def test_the_input_is_never_overwritten(table):
    before = table.read_bytes()
    assert main(["estimate", str(table), "-o", str(table)]) == 1
    assert table.read_bytes() == before


def test_demo(capsys):
    assert main(["demo", "--genes", "6"]) == 0
    out = capsys.readouterr().out
    before, after = map(float, re.findall(r"shrinkage: +([\d.]+)", out))
    assert after < before / 2 and "6 of 6" in out and "genes per second" in out


@pytest.mark.slow
def test_compiled_code_is_kept_between_runs(table, tmp_path):
    command = ["-m", "jaxcorpcor", "estimate", table, "-o", tmp_path / "out.csv"]
    command += ["--estimator", "pcor_shrink"]
    cache = tmp_path / "cache"

    def compiles(*flags):
        output = finish(
            start_python(
                *command,
                *flags,
                XDG_CACHE_HOME=str(cache),
                JAX_LOG_COMPILES="1",
                JAX_LOGGING_LEVEL="WARNING",
                JAX_NUM_CPU_DEVICES="2",
            )
        )
        return "cache hit for 'jit_pcor_shrink'" not in output

    assert compiles("--no-cache") and not cache.exists()
    assert compiles("--lam", "0.5") and not compiles("--lam", "0.2")
    expected = jc.pcor_shrink(X, lam=0.2)
    assert_close(pd.read_csv(tmp_path / "out.csv", index_col=0), expected, 1e-10)
    (program,) = cache.glob("*/*/jit_pcor_shrink*cache")
    program.write_bytes(program.read_bytes()[:-99])
    assert compiles("--lam", "0.2")
    assert compiles("--lam", "0.2", "--dtype", "float32")
    for folder in (cache, table):  # nothing can be made inside a file
        (line,) = finish(start_python(*command, XDG_CACHE_HOME=str(folder))).splitlines()
        assert "wrote" in line


@pytest.mark.slow
def test_a_series_has_no_edges(tmp_path, capsys):
    table, edges = tmp_path / "walk.csv", tmp_path / "edges.csv"
    walks = np.random.default_rng(0).normal(size=(80, 22)).cumsum(axis=0)
    pd.DataFrame(walks).add_prefix("c").to_csv(table, index=False)
    assert estimate(table, "--estimator", "oas", "--dependence", "serial") is None
    assert "--dependence does not apply to oas" in capsys.readouterr().err
    estimate(table, "--estimator", "cor", "--edges", str(edges))
    assert pd.read_csv(edges).empty


def test_another_name_of_the_input_is_not_overwritten(table, capsys):
    table.with_name("Same.csv").hardlink_to(table)
    assert main(["estimate", str(table), "-o", str(table.with_name("Same.csv"))]) == 1
    assert "a file of its own" in capsys.readouterr().err
