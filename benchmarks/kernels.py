"""Count what a GPU would launch in turn for one chunk of genes, without needing one.

The program is lowered for CUDA, and its products, reductions, gathers, sorts and library calls are
counted; elementwise operations fuse into those. A chunk shares one such sequence, and runs a loop
as often as its slowest gene needs.
"""

import functools
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax

import jaxcorpcor as jc

from .measure import print_table
from .workloads import pairwise

KERNELS = ("dot_general", "reduce", "reduce_window", "gather", "scatter", "sort", "top_k")
LIBRARY = ("custom_call", "cholesky", "triangular_solve")
WORK: dict[str, Callable[[Any], Any]] = {
    "`cov_shrink`": jc.cov_shrink,
    "`pcor_shrink`": jc.pcor_shrink,
    "pairwise Pearson": pairwise("pearson"),
    "CorShrink": jc.corshrink_data,
    "EM": functools.partial(jc.cor_shrink, missing="em"),
}


def count(fn: Callable[[Any], Any]) -> tuple[int, list[int]]:
    """Kernels outside loops, and those of one pass through each loop."""
    chunk = jax.ShapeDtypeStruct((1024, 544, 53), "float32")
    with mock.patch("jax.default_backend", lambda: "gpu"):
        lowered = jax.jit(jax.vmap(fn)).trace(chunk).lower(lowering_platforms=("cuda",))
    functions = {f.name.value: f for f in lowered.compiler_ir("stablehlo").body}
    loops: list[int] = []

    def within(parent: Any) -> int:
        return sum(cost(op) for region in parent.regions for block in region for op in block)

    def cost(op: Any) -> int:
        name = op.operation.name.split(".")[-1]
        if name == "call":
            return within(functions[op.callee.value])
        if name == "while":
            loops.append(within(op))
            return 0
        return 1 if name in KERNELS + LIBRARY else within(op)

    return within(functions["main"]), loops


def main() -> None:
    rows = []
    for name, fn in WORK.items():
        once, loops = count(fn)
        rows.append([name, str(once), ", ".join(map(str, loops)) or "none"])
    print_table(["Work", "Kernels run once", "Kernels per pass of each loop"], rows)


if __name__ == "__main__":
    main()
