"""A run parses its file once, compiles meanwhile, and is the same by an accelerator's code."""

import collections
import shutil

import jax
import numpy as np
import pytest

import jaxcorpcor as jc
from jaxcorpcor._core.device.backend import SWITCH
from jaxcorpcor._pooled import learn
from jaxcorpcor.genes import _run
from jaxcorpcor.genes._store import open_results
from jaxcorpcor.io._arrange import kept, streamed
from tests.helpers import assert_close, count_compilations, finish, start_python
from tests.study import Study

X = np.random.default_rng(0).gamma(2, 50, (1100, 9, 3)).round(2)
EXPECTED = np.array([np.corrcoef(np.log2(gene.T + 1)) for gene in X])
VALUES, STORE = X.nbytes, len(X) * 9 * 8


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    study = Study(X, tmp_path_factory.mktemp("study"))
    files, options = study.gct(), {"samples": study.samples, "progress": False}
    options |= {"transform": "log2", "size_factors": "none"}
    return lambda out, **more: jc.genes.estimate(
        files, out, **{"estimator": "cor"} | options | more
    )


@pytest.mark.parametrize(("free", "passes"), [(3 * VALUES, 1), (VALUES, 2)])
def test_the_file_is_read_once_if_the_disk_has_room(run, tmp_path, monkeypatch, free, passes):
    opened, open_ = [], streamed.open_expression
    monkeypatch.setattr(streamed, "open_expression", lambda p: opened.append(p) or open_(p))
    monkeypatch.setattr(kept, "IN_MEMORY", 1000)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: collections.namedtuple("_", "free")(free))
    assert_close(run(tmp_path / "out.zarr").cor, EXPECTED, 1e-12)
    assert len(opened) == passes and [path.name for path in tmp_path.iterdir()] == ["out.zarr"]


def test_the_copy_of_the_values_gives_way_to_the_store(run, tmp_path, monkeypatch):
    free, opened, open_ = iter([3 * VALUES, STORE // 2, 3 * VALUES]), [], streamed.open_expression
    usage = collections.namedtuple("_", "free")
    monkeypatch.setattr(streamed, "open_expression", lambda p: opened.append(p) or open_(p))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage(next(free)))
    assert_close(run(tmp_path / "out.zarr").cor, EXPECTED, 1e-12)
    assert len(opened) == 2


@pytest.mark.parametrize(
    ("way", "estimator"),
    [
        ("default", "cor"),
        ("accelerator", "cor"),
        pytest.param("accelerator", "pooled", marks=pytest.mark.slow),
    ],
)
def test_nothing_is_left_to_compile_after_the_first_pass(
    run, tmp_path, monkeypatch, request, way, estimator
):
    jax.clear_caches()
    monkeypatch.setattr(learn, "_MOST_DATASETS", 512)  # which the file has, as a real one would
    if way == "accelerator":
        request.getfixturevalue("as_accelerator")
    counts = []

    def counted(stage):
        def call(*arguments):
            _run.futures.wait(waited)
            with count_compilations() as compilations:
                result = stage(*arguments)
            counts.append(len(compilations))
            return result

        return call

    waited, start = [], _run.Rehearsal.start

    def started(self, guess):
        start(self, guess)
        waited.extend(self.learning + self.estimating)

    monkeypatch.setattr(_run.Rehearsal, "start", started)
    for name in ("learn", "fill"):
        monkeypatch.setattr(_run, name, counted(getattr(_run, name)))
    assert run(tmp_path / "out.zarr", estimator=estimator).converged.all()
    assert waited and counts and not any(counts)


def test_float32_refuses_a_tissue_whose_spread_it_would_lose(tmp_path):
    study = Study(X[:3] + np.array([0, 0, 1e9]), tmp_path)
    options = {"estimator": "cor", "transform": "none", "dtype": "float32", "progress": False}
    with pytest.raises(ValueError, match="cannot hold the spread"):
        jc.genes.estimate(study.gct(), tmp_path / "out.zarr", samples=study.samples, **options)


@pytest.mark.slow
def test_the_readmes_command_on_real_genes_gives_one_store_both_ways(shared, tmp_path):
    folder = shared / "data/gtex_v8"
    command = ["-m", "jaxcorpcor", "genes", folder / "tpm_49_genes.gct.gz"]
    command += ["--samples", folder / "sample_attributes.tsv", "-o"]
    ways = {"cpu": {SWITCH: "0", "JAX_PLATFORMS": "cpu"}, "accelerator": {SWITCH: "1"}}
    for process in [start_python(*command, tmp_path / way, **env) for way, env in ways.items()]:
        finish(process)
    expected, found = (open_results(tmp_path / way) for way in ways)
    assert found.converged.all() and set(found) == set(expected)
    for name in expected:
        np.testing.assert_allclose(found[name], expected[name], 0, 1e-5, err_msg=name)
