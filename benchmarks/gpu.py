"""The main workloads as XLA compiles them for an H100, in float32. No GPU is needed, or timed."""

import functools
import sys
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import numpy as np

import jaxcorpcor as jc
from jaxcorpcor._core.device.backend import as_accelerator
from jaxcorpcor._pooled.pool import vague_pool
from jaxcorpcor._sample import pearson

from . import h100, hlo
from .card import data, peers
from .gaussians import whiten
from .measure import print_table
from .training import STEPS
from .workloads import crossprod, em, pairwise

GENES = 256, 948, 54
_COVARIATES = np.random.default_rng(0).standard_normal((948, 20), "f4")
WORK: dict[str, tuple[Callable[[Any], Any], tuple[int, ...]]] = {
    "Pairwise Pearson": (pairwise("pearson"), GENES),
    "`rank_inverse_normal`": (jc.rank_inverse_normal, GENES),
    "`pooled_cor`": (lambda x: jc.pooled_cor(x[None], pool=vague_pool(54)), GENES),
    "CorShrink": (jc.corshrink_data, GENES),
    "Pairwise Spearman": (pairwise("spearman"), GENES),
    "Pairwise Kendall": (pairwise("kendall"), GENES),
    '`missing="em"`': (em, GENES),
    "`residualize` on 20 covariates": (lambda x: jc.residualize(x, _COVARIATES), GENES),
    "`cor2pcor`, 54 x 54": (jc.cor2pcor, (256, 54, 54)),
    "`pseudoinverse`, 54 x 54": (jc.pseudoinverse, (256, 54, 54)),
    "`nonlinear_shrinkage`": (jc.nonlinear_shrinkage, GENES),
    "`pcor_shrink`, 100 x 54": (jc.pcor_shrink, (256, 100, 54)),
    "`crossprod_powcor_shrink`, one 100 x 200,000": (crossprod, (1, 100, 200_000)),
    "Gradient of `log_prob`, one 160 x 20,000": (
        jax.grad(lambda x: STEPS["log_prob"].ours(x[:128], x[128:])),
        (1, 160, 20_000),
    ),
    'An `"identity"` fit of 30 x 448 with 80 distances': (
        lambda x: jc.gaussian_fit(x[:30], target="identity").mahalanobis(x[30:]),
        (256, 110, 448),
    ),
    "Gradient of a Gaussian's `whiten`, one 128 x 2,048": (
        jax.grad(lambda x: (whiten(x) ** 3).sum()),
        (1, 128, 2048),
    ),
}


@functools.cache
def measure(title: str) -> dict[str, Any]:
    """Bytes and memory are multiples of the input plus the output."""
    fn, shape = WORK[title]
    program = h100.compile_for_it(jax.vmap(fn), shape)
    memory = program.memory_analysis()
    io = memory.argument_size_in_bytes + memory.output_size_in_bytes
    once, loops = hlo.count(program.as_text())
    return {
        "once": once._replace(bytes=once.bytes / io),
        "loop": max((loop._replace(bytes=loop.bytes / io) for loop in loops), default=None),
        "temporary": memory.temp_size_in_bytes / io,
    }


def over_bare(count: int) -> float:
    """The bytes that pairwise Pearson moves, with as many trips of its loop as these genes take."""
    genes, rounds, exact = data.genes(count), [], pearson._exact_sums

    def counted(*arguments: Any) -> Any:
        jax.debug.callback(lambda: rounds.append(1))
        return exact(*arguments)

    with mock.patch.object(pearson, "_exact_sums", counted), as_accelerator():
        jax.block_until_ready(jax.vmap(pairwise("pearson"))(genes))
        jax.effects_barrier()
    with jax.default_matmul_precision("highest"):
        (ours, (loop,)), (bare, _) = (
            hlo.count(h100.compile_for_it(fn, genes.shape).as_text())
            for fn in (jax.vmap(pairwise("pearson")), functools.partial(peers.pearson, jax.numpy))
        )
    return (ours.bytes + len(rounds) * loop.bytes) / bare.bytes


def row(title: str) -> list[str]:
    once, loop, temporary = measure(title).values()
    counts = str(once.kernels), f"{once.bytes:.1f}", f"{temporary:.1f}", str(once.waits)
    per_pass = (str(loop.kernels), f"{loop.bytes:.0f}", str(loop.waits)) if loop else ("",) * 3
    return [title, *counts, *per_pass]


def main() -> None:
    if reason := h100.why_not():
        sys.exit(reason)
    print(f"Compiled for an H100 by JAX {jax.__version__}")
    header = ["Work", "Kernels", "Bytes moved", "Temporary memory", "Waits"]
    header += ["Loop: kernels", "Loop: bytes", "Loop: waits"]
    print_table(header, map(row, WORK))
    kind = "real" if data.real_folder() else "simulated"
    for count in (108, 4096):
        print(f"Pearson of {count} {kind} genes over the bare formulas: {over_bare(count):.2f}")


if __name__ == "__main__":
    main()
