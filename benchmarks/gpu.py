"""The main workloads as XLA compiles them for an A100, in float32. No GPU is needed, or timed."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import jaxcorpcor as jc
from jaxcorpcor._batch.accelerator import compiled_bytes
from jaxcorpcor._batch.plan import make_plan
from jaxcorpcor._pooled.pool import SPREADS, USUAL_PARTS

from . import a100, hlo
from .gaussians import whiten
from .measure import print_table
from .training import STEPS
from .workloads import crossprod, em, pairwise

GENES = 256, 948, 54
POOL = jc.Pool(np.eye(54), np.full((54, 54), 0.01), 0.5, np.ones_like(SPREADS) / 10, USUAL_PARTS)
WORK: dict[str, tuple[Callable[[Any], Any], tuple[int, ...]]] = {
    "Pairwise Pearson": (pairwise("pearson"), GENES),
    "`rank_inverse_normal`": (jc.rank_inverse_normal, GENES),
    "`pooled_cor`": (lambda x: jc.pooled_cor(x[None], pool=POOL), GENES),
    "CorShrink": (jc.corshrink_data, GENES),
    "Pairwise Spearman": (pairwise("spearman"), GENES),
    "Pairwise Kendall": (pairwise("kendall"), GENES),
    '`missing="em"`': (em, GENES),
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
    program = a100.compile_for_it(jax.vmap(fn), shape)
    memory = program.memory_analysis()
    io = memory.argument_size_in_bytes + memory.output_size_in_bytes
    once, loops = hlo.count(program.as_text())
    plan = make_plan(fn, jax.ShapeDtypeStruct(shape[1:], "float32"), cpu=False)
    planned = shape[0] * compiled_bytes(plan, a100.device()) if shape[0] > 1 else np.nan
    return {
        "once": once._replace(bytes=once.bytes / io),
        "loop": max((loop._replace(bytes=loop.bytes / io) for loop in loops), default=None),
        "temporary": memory.temp_size_in_bytes / io,
        "planned": planned / (io + memory.temp_size_in_bytes),
    }


def row(title: str) -> list[str]:
    once, loop, temporary, planned = measure(title).values()
    counts = str(once.kernels), f"{once.bytes:.1f}", f"{temporary:.1f}", str(once.waits)
    per_pass = (str(loop.kernels), f"{loop.bytes:.0f}", str(loop.waits)) if loop else ("",) * 3
    return [title, *counts, *per_pass, "" if np.isnan(planned) else f"{planned:.1f}"]


def main() -> None:
    if reason := a100.why_not():
        sys.exit(reason)
    print(f"Compiled for an A100 by JAX {jax.__version__}")
    header = ["Work", "Kernels", "Bytes moved", "Temporary memory", "Waits"]
    header += ["Loop: kernels", "Loop: bytes", "Loop: waits", "Planned over needed memory"]
    print_table(header, map(row, WORK))


if __name__ == "__main__":
    main()
