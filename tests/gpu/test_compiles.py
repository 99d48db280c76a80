"""Every public function through XLA's real GPU compiler, which needs no GPU: `make test-gpu`."""

import re

import jax
import numpy as np
import pytest

import jaxcorpcor as jc
from benchmarks import gpu, h100
from jaxcorpcor._batch.plan import make_plan
from tests.public_functions import CASES, LOWERED_ONLY

BATCH = 4096
# cuBLAS and cuSOLVER reserve this much in a program of any size.
WORKSPACE = 2**23


@pytest.fixture(autouse=True)
def _as_users_compile(_optimization):
    if reason := h100.why_not():
        (pytest.fail if h100.has_toolkit() else pytest.skip)(reason)
    jax.config.update("jax_disable_most_optimizations", False)
    with jax.enable_x64(False):
        yield


def marked(name, case):
    """CI takes each function once, and the options that are arranged differently on a GPU."""
    own = "-" not in name or name.startswith(("cor-", "shrinkage_fit-em", "gaussian_fit-"))
    return pytest.param(case, id=name, marks=[pytest.mark.exhaustive] * (not own))


@pytest.mark.parametrize("case", [marked(*item) for item in (CASES | LOWERED_ONLY).items()])
def test_compiles_batched_within_the_plan(case):
    shape = case.make(0).shape

    def call(a):
        return jax.tree.leaves(case.call(a, 0.3))

    plan = make_plan(call, jax.ShapeDtypeStruct(shape, np.float32), cpu=False)
    program = h100.compile_for_it(jax.vmap(call), (BATCH, *shape))
    needed = program.memory_analysis().temp_size_in_bytes + BATCH * plan.io_bytes
    assert needed <= BATCH * plan.peak_bytes(1) + WORKSPACE
    assert "lapack" not in program.as_text()


def test_a_batch_of_gaussians_may_share_its_noise():
    def loss(x):
        return (jc.gaussian_fit(x, target="identity").sample(jax.random.key(0), 2) ** 2).sum()

    program = h100.compile_for_it(jax.vmap(jax.value_and_grad(loss)), (BATCH, 6, 9))
    assert "lapack" not in program.as_text()


def test_the_cpus_loops_stay_out_of_a_program_lowered_on_a_cpu():
    found = gpu.measure("`pooled_cor`")
    assert found["once"].kernels < 300


def test_pairwise_pearson_of_real_genes_does_little_more_than_the_bare_formulas(shared):
    assert gpu.over_bare(108) <= 1.3


def test_em_launches_few_kernels_in_a_step():
    assert gpu.measure('`missing="em"`')["loop"].kernels < 600


def test_the_report_counts_kernels_and_loops(monkeypatch, capsys):
    monkeypatch.setattr(gpu, "WORK", {"`pooled_cor`": gpu.WORK["`pooled_cor`"]})
    monkeypatch.setattr(gpu, "over_bare", lambda count: 1)
    gpu.main()
    assert re.search(r"`pooled_cor` \| [1-9]\d+ \|.* [1-9]\d* \|", capsys.readouterr().out)
