"""Shrink simulated GTEx-shaped genes, and report the speed and the error."""

import argparse
import time

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxcorpcor as jc

from .._core.device.backend import on_cpu


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--genes", type=int, default=2000, help="default: 2000")
    parser.add_argument("--seed", type=int, default=0, help="default: 0")


def _errors(gene: jc.simulate.Genes) -> tuple[Array, Array, Array]:
    """Mean squared errors over the pairs that have a sample correlation."""
    result = jc.corshrink_data(gene.x)
    compared = ~jnp.isnan(result.empirical) & ~jnp.eye(len(gene.cor), dtype=bool)
    before, after = (
        jnp.mean((cor - gene.cor) ** 2, where=compared) for cor in (result.empirical, result.cor)
    )
    return before, after, result.converged


def run(args: argparse.Namespace) -> None:
    genes = jc.simulate.gtex_genes(jax.random.key(args.seed), args.genes)
    count, donors, tissues = genes.x.shape
    print(
        f"{count} simulated genes, {donors} donors x {tissues} tissues, "
        f"{jnp.isnan(genes.x[0]).mean():.0%} missing; {args.dtype} on {jax.default_backend()}",
        flush=True,
    )
    start = time.perf_counter()
    # An accelerator also compiles the cutting and joining of chunks, for this number of genes.
    jc.batched(_errors, jax.tree.map(lambda a: a[:1], genes) if on_cpu() else genes)
    compiled = time.perf_counter()
    before, after, converged = map(np.asarray, jc.batched(_errors, genes, progress=True))
    seconds = time.perf_counter() - compiled
    print(
        f"CorShrink: {count / seconds:.0f} genes per second ({compiled - start:.1f} s to compile)"
    )
    print(f"Converged: {converged.sum()} of {count}")
    print("Root mean square error against the true correlations")
    print(f"  before shrinkage: {np.sqrt(before.mean()):.3f}")
    print(f"  after shrinkage:  {np.sqrt(after.mean()):.3f}")
