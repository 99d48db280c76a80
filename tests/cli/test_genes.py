import json
import shutil
import socket
import time

import filelock
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import jaxcorpcor as jc
from jaxcorpcor.cli import main
from jaxcorpcor.genes import _fill
from tests.helpers import ROOT, assert_close, finish, start_python, tolerance

GENES, DONORS, TISSUES = 2500, 8, 3


def write_gct(path, samples, values):
    frame = pd.DataFrame(values, columns=samples).rename_axis("Name").rename(index="G{}".format)
    frame.insert(0, "Description", "S" + frame.index)
    path.write_text(f"#1.2\n{len(values)}\t{len(samples)}\n" + frame.to_csv(sep="\t"))


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The arguments of a run, and the correlations that it should give."""
    folder = tmp_path_factory.mktemp("study")
    counts = np.random.default_rng(0).integers(0, 1000, (GENES, DONORS, TISSUES))
    counts[7] = 0
    samples = [f"GTEX-D{d}-{t}" for d in range(DONORS) for t in range(TISSUES)]
    write_gct(folder / "x.gct", samples, counts.reshape(GENES, -1))
    (folder / "a.txt").write_text("SAMPID\tSMTSD\n" + "".join(f"{s}\tT{s[-1]}\n" for s in samples))
    with np.errstate(invalid="ignore"):
        expected = np.stack([np.corrcoef(np.log2(gene.T + 1)) for gene in counts])
    arguments = ["genes", folder / "x.gct", "--samples", folder / "a.txt", "--estimator", "cor"]
    arguments += ["--transform", "log2", "--size-factors", "none"]
    return list(map(str, arguments)), expected


def assert_store(path, expected):
    store = xr.open_zarr(path)
    assert store.cor.dims == ("gene", "tissue_a", "tissue_b") and store.attrs["complete"]
    assert store.gene[3] == "G3" and store.symbol[3] == "SG3" and store.tissue_b[1] == "T1"
    assert_close(store.cor, expected, 1e-12, nan=True)
    assert np.flatnonzero(~store.converged).tolist() == [7]
    assert [p.name for p in path.parent.glob("*zarr*")] == [path.name]


def test_a_run_a_repeat_and_what_is_refused(study, tmp_path, capsys):
    arguments, expected = study
    out = tmp_path / "out.zarr"
    for _ in range(2):
        assert main([*arguments, "-o", str(out)]) == 0
        assert "1 did not converge" in capsys.readouterr().out
    (tmp_path / "other").mkdir()
    (tmp_path / "cut.gct").write_text("#1.2\n")
    for changed, message in (
        ([*arguments, "--transform", "none", "-o", out], "transform=log2, not none"),
        ([*arguments, "--size-factors", "auto", "-o", out], "size_factors=none, not auto"),
        ([*arguments, "--method", "kendall", "-o", out], "method"),
        ([*arguments, "--estimator", "cov", "-o", out], "estimator=cor, not cov"),
        ([*arguments, "--gene", "G1", "-o", out], "other data"),
        ([*arguments, "-o", tmp_path / "other"], "not a jaxcorpcor store"),
        (["genes", tmp_path / "cut.gct", *arguments[2:], "-o", out], "line 2"),
    ):
        assert main(list(map(str, changed))) == 1
        assert message in capsys.readouterr().err.splitlines()[-1]
    assert_store(out, expected)


def test_a_run_is_alone_while_it_lives_and_resumes_when_killed(study, tmp_path, capsys):
    arguments, expected = study
    out, partial = tmp_path / "out.zarr", tmp_path / "out.zarr.partial"
    # The run stalls after its first block, so that the kill cannot come too late.
    script = """
import sys, time
from jaxcorpcor import cli
from jaxcorpcor._batch import progress
from jaxcorpcor.genes import _fill
_fill.helpers = lambda: 1
progress.ProgressBar.advance = lambda self, _: self._label == "Estimating" and time.sleep(600)
cli.main(sys.argv[1:])
"""
    with start_python("-c", script, *arguments, "-o", out) as process:
        deadline = time.monotonic() + 120
        while (
            not (partial / "done/0").exists()
            and process.poll() is None
            and time.monotonic() < deadline
        ):
            time.sleep(0.05)
        second = main([*arguments, "-o", str(out)])
        process.kill()
    assert second == 1 and "Another run is writing" in capsys.readouterr().err
    assert not out.exists() and [p.name for p in (partial / "done").iterdir()] == ["0"]
    written = (partial / "store/cor/0.0.0").stat().st_mtime_ns
    (partial / "store/cor/1.0.0").write_bytes(b"half of a block")
    assert main([*arguments, "-o", str(out)]) == 0
    assert (out / "cor/0.0.0").stat().st_mtime_ns == written
    assert_store(out, expected)


def two_processes(arguments, out):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    return [*arguments, "-o", out, "--coordinator", address, "--num-processes", 2]


def test_sigterm_to_one_process_stops_both_cleanly(study, tmp_path):
    arguments, expected = study
    out = tmp_path / "out.zarr"
    # Process 1 is terminated as it starts to estimate, and process 0 waits to see that.
    script = """
import os, signal, sys, time
from jaxcorpcor import cli
from jaxcorpcor.genes import _run
fill = _run.fill
def wait(store, reader, process, *rest):
    if process.index:
        os.kill(os.getpid(), signal.SIGTERM)
    while process._locks._alive and os.path.exists(process._locks._stem + "1"):
        time.sleep(0.05)
    fill(store, reader, process, *rest)
_run.fill = wait
sys.exit(cli.main(sys.argv[1:]))
"""
    command = two_processes(arguments, out)
    processes = [start_python("-c", script, *command, "--process-id", i) for i in (0, 1)]
    try:
        outputs = [process.communicate(timeout=120)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [1, 143], outputs
    assert "Process 1 has stopped" in outputs[0] and "terminated" in outputs[1]
    assert [path.name for path in tmp_path.iterdir()] == ["out.zarr.partial"]
    assert main([*arguments, "-o", str(out)]) == 0
    assert_store(out, expected)


def test_a_lost_chunk_is_computed_again(study, tmp_path, capsys):
    arguments, expected = study
    out = tmp_path / "out.zarr"
    assert main([*arguments, "-o", str(out)]) == 0
    (out / "cor/0.0.0").unlink()
    (out / "n/2.0.0").write_bytes((out / "n/2.0.0").read_bytes()[:-1])
    assert main(["plot", str(out), "--gene", "G1", "-o", str(tmp_path / "x.png")]) == 1
    assert "has lost the part with G1" in capsys.readouterr().err
    assert main([*arguments, "-o", str(out)]) == 0
    assert_store(out, expected)
    assert (xr.open_zarr(out).n == DONORS).all()


def test_two_processes_with_two_devices_each(study, tmp_path):
    arguments, expected = study
    command = two_processes(arguments, tmp_path / "out.zarr")
    env = {"JAX_NUM_CPU_DEVICES": "2", "JAX_PLATFORMS": "cpu"}
    processes = [
        start_python("-m", "jaxcorpcor", *command, "--process-id", i, **env) for i in (0, 1)
    ]
    try:
        outputs = [finish(process) for process in processes]
    finally:
        processes[1].kill()
    assert "1476/1476" in outputs[0] and "1024/1024" in outputs[1]
    assert_store(tmp_path / "out.zarr", expected)


def test_a_store_of_format_1_still_opens_and_is_recognised(tmp_path, capsys):
    folder = shutil.copytree(ROOT / "tests/reference/store_format_1", tmp_path / "old")
    store = xr.open_zarr(folder / "out.zarr")
    assert_close(store.cor.sel(gene="G1"), [[1, 0.5], [0.5, 1]], 1e-12)
    assert json.loads(store.attrs["options"])["estimator"] == "cor" and store.converged.all()
    arguments = [folder / "x.gct", "--samples", folder / "a.txt", "-o", folder / "out.zarr"]
    assert main(["genes", *map(str, arguments), "--estimator", "cor", "--transform", "none"]) == 0
    assert "0 did not converge" in capsys.readouterr().out


@pytest.mark.parametrize("version", [1, 2, 3])
def test_an_earlier_store_is_never_touched_and_a_half_done_one_starts_afresh(
    study, tmp_path, version
):
    (arguments, expected), out = study, tmp_path / "out.zarr"
    shutil.copytree(ROOT / f"tests/reference/store_format_{version}/out.zarr", out)

    def content():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    before = content()
    assert main([*arguments, "-o", str(out)]) == 1 and content() == before
    assert len(jc.genes.summarize(out)) == xr.open_zarr(out).sizes["gene"]

    (tmp_path / "out.zarr.partial/done").mkdir(parents=True)
    out.rename(tmp_path / "out.zarr.partial/store")
    before = content()
    assert main([*arguments, "--gene", "absent", "-o", str(out)]) == 1 and content() == before
    assert main([*arguments, "-o", str(out)]) == 0
    assert_store(out, expected)


def test_a_store_of_format_2_still_opens_and_is_recognised(tmp_path):
    folder = shutil.copytree(ROOT / "tests/reference/store_format_2", tmp_path / "old")
    before = xr.load_dataset(folder / "out.zarr", engine="zarr")
    assert set(before) == {"cor", "converged", "lfsr", "sd", "null_mass", "n"}
    assert (before.n == 12).all() and before.sd.attrs["scale"] == "correlation"
    assert jc.Pool(**xr.open_zarr(folder / "out.zarr", group="pool")).target.shape == (3, 3)
    files = sorted(folder.glob("*.csv"))
    after = jc.genes.estimate(files, folder / "out.zarr", estimator="pooled", transform="none")
    xr.testing.assert_identical(before, after)


def test_a_store_of_format_3_still_opens_and_is_recognised(tmp_path):
    out = shutil.copytree(ROOT / "tests/reference/store_format_3/out.zarr", tmp_path / "out.zarr")
    before, written = xr.load_dataset(out, engine="zarr"), (out / "cor/0.0.0").stat().st_mtime_ns
    files = sorted((ROOT / "tests/reference/store_format_2").glob("*.csv"))
    after = jc.genes.estimate(files, out, estimator="pooled", transform="none", impute=True)
    xr.testing.assert_identical(before, after)
    assert (out / "cor/0.0.0").stat().st_mtime_ns == written and (before.imputed_sd == 0).all()


def test_plin1_as_a_gct_row(shared, tmp_path):
    x = pd.read_csv(shared / "data/gtex_plin1.csv", index_col=0)
    attributes = shared / "data/gtex_v6_samples.tsv"
    samples = pd.read_csv(attributes, sep="\t")
    row = [
        x.at["-".join(s.split("-")[:2]), t]
        for s, t in zip(samples.SAMPID, samples.SMTSD, strict=True)
    ]
    write_gct(tmp_path / "x.gct", samples.SAMPID, [row])
    arguments = [tmp_path / "x.gct", "--samples", attributes, "-o", tmp_path / "out.zarr"]
    assert not main(
        [
            "genes",
            *map(str, arguments),
            "--se",
            "normal",
            "--min-eigenvalue",
            "0",
            "--transform",
            "none",
        ]
    )
    cor = xr.open_zarr(tmp_path / "out.zarr").cor.sel(tissue_a=list(x), tissue_b=list(x))
    expected = json.loads((shared / "reference/corshrink_plin1.json").read_text())["unimodal"]
    assert_close(cor[0], expected["cor"], 1e-4)


@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_an_accelerator_is_given_several_blocks_of_observed_cells(
    study, tmp_path, monkeypatch, as_accelerator, dtype
):
    arguments, expected = study
    given, compute, out = [], _fill.map_datasets, tmp_path / "out.zarr"
    monkeypatch.setattr(
        _fill, "map_datasets", lambda fn, x, *rest: given.append(x) or compute(fn, x, *rest)
    )
    assert main([*arguments, "-o", str(out), "--dtype", dtype]) == 0
    assert [(x.shape, x.dtype) for x in given] == [((GENES, DONORS * TISSUES + 1), dtype)]
    assert_close(xr.open_zarr(out).cor, expected, tolerance(np.dtype(dtype)), nan=True)


@pytest.mark.slow
def test_open_mpi_5_needs_only_a_coordinator(study, tmp_path):
    arguments, expected = study
    command = two_processes(arguments, tmp_path / "out.zarr")[:-2]
    env = {"OMPI_COMM_WORLD_SIZE": "1", "OMPI_COMM_WORLD_RANK": "0", "OMPI_VERSION": "5.0.5"}
    env["OMPI_COMM_WORLD_LOCAL_RANK"] = "0"
    finish(start_python("-m", "jaxcorpcor", *command, "--distributed", **env))
    assert_store(tmp_path / "out.zarr", expected)


def test_a_marker_left_behind_and_a_folder_read_only_are_named(
    study, tmp_path, monkeypatch, capsys
):
    monkeypatch.setattr(filelock, "FileLock", filelock.SoftFileLock)
    (tmp_path / ".out.zarr.lock-0").write_text("1\nanother-machine\n")
    assert main([*study[0], "-o", str(tmp_path / "out.zarr")]) == 1
    assert f"delete {tmp_path / '.out.zarr.lock-0'}" in capsys.readouterr().err
    assert main([*study[0], "-o", "/proc/out.zarr"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "cannot be written in its folder" in line
