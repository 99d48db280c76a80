"""A store with one file lost, cut or changed gives the original result, or names that file."""

import errno
import shutil

import numpy as np
import pytest
import xarray as xr

import jaxcorpcor as jc
from jaxcorpcor.cli import main
from jaxcorpcor.genes import _store
from tests.helpers import ROOT

OLD = ROOT / "tests/reference/store_format_2"
FILES = sorted(OLD.glob("*.csv"))
OPTIONS = {"estimator": "pooled", "transform": "none", "progress": False}


def changed(content):
    middle = len(content) * 2 // 3
    return content[:middle] + bytes([content[middle] ^ 1]) + content[middle + 1 :]


DAMAGE = {"deleted": None, "cut": lambda content: content[: len(content) // 2], "changed": changed}


@pytest.fixture(scope="module")
def original(tmp_path_factory):
    out = tmp_path_factory.mktemp("whole") / "out.zarr"
    jc.genes.estimate(FILES, out, **OPTIONS)
    return out


def half_done(out):
    """With its metadata still to be consolidated, and a chunk still to be written."""
    (out.parent / "out.zarr.partial/done").mkdir(parents=True)
    (out.parent / "out.zarr.partial/done/0").write_text("0")
    store = out.rename(out.parent / "out.zarr.partial/store")
    (store / ".zmetadata").unlink()
    (store / "cor/0.0.0").unlink()
    return store


# Without checksums, a changed byte cannot always be told.
@pytest.mark.parametrize(
    ("old", "kind", "finished"),
    [(False, kind, finished) for kind in DAMAGE for finished in (True, False)]
    + [(True, "deleted", True), (True, "cut", True)],
)
def test_each_file_in_turn(original, old, kind, finished, tmp_path):
    source, out = OLD / "out.zarr" if old else original, tmp_path / "out.zarr"
    expected = xr.load_dataset(source, engine="zarr")
    repaired = refused = 0
    for name in sorted(p.relative_to(source) for p in source.rglob("*") if p.is_file()):
        for leftover in tmp_path.iterdir():
            shutil.rmtree(leftover)
        shutil.copytree(source, out)
        path = (out if finished else half_done(out)) / name
        if not path.exists():
            continue
        path.write_bytes(DAMAGE[kind](path.read_bytes())) if DAMAGE[kind] else path.unlink()
        try:
            jc.genes.estimate(FILES, out, **OPTIONS)
        except ValueError as error:
            assert str(path) in str(error) and "\n" not in str(error), name
            refused += 1
        else:
            found = xr.load_dataset(out, engine="zarr", consolidated=not old)
            xr.testing.assert_allclose(found, expected, atol=1e-9)
            assert found.attrs == expected.attrs, name
            xr.open_zarr(out, group="pool", consolidated=not old).load()
            repaired += 1
    assert repaired >= (1 if old else 5) and refused > 30


def test_an_old_store_is_checked_for_what_it_can_show(tmp_path, capsys):
    out = shutil.copytree(OLD / "out.zarr", tmp_path / "out.zarr")
    expected = xr.load_dataset(out, engine="zarr")
    _store.zarr.open_array(out / "cor", mode="r+")[2, 0, 1] = 0.123
    assert main(
        ["plot", str(out), "--gene", str(expected.gene[2].item()), "-o", str(out / "x.png")]
    )
    assert str(out / "cor/0.0.0") in capsys.readouterr().err
    with pytest.raises(ValueError, match=r"cor/0\.0\.0 is lost or damaged"):
        jc.genes.estimate(FILES, out, **OPTIONS)
    _store.zarr.open_array(out / "gene", mode="r+")[2] = "other"
    with pytest.raises(ValueError, match="gene/0 is lost or damaged"):
        jc.genes.estimate(FILES, out, **OPTIONS)


def test_a_part_of_a_store_travels(original, tmp_path):
    part = xr.open_zarr(original).isel(gene=[0])
    part.to_zarr(tmp_path / "part.zarr", zarr_format=2)
    part.to_netcdf(tmp_path / "part.nc")
    for copy in xr.open_zarr(tmp_path / "part.zarr"), xr.load_dataset(tmp_path / "part.nc"):
        xr.testing.assert_identical(copy, part)
    gene = str(part.gene[0].item())
    assert not main(
        ["plot", str(tmp_path / "part.zarr"), "--gene", gene, "-o", str(tmp_path / "x.png")]
    )


def test_a_full_disk_names_the_output(tmp_path, monkeypatch, capsys):
    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    out = str(tmp_path / "out.zarr")
    command = ["genes", *map(str, FILES), "--estimator", "cor", "--transform", "none", "-o", out]
    with monkeypatch.context() as patch:
        patch.setattr(_store, "sync", full)
        assert main(command) == 1
    line = capsys.readouterr().err.splitlines()[-1]
    assert out in line and line.endswith("could not be written: No space left on device")
    assert main(command) == 0 and np.all(xr.open_zarr(out).converged)
