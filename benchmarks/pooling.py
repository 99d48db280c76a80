"""``pooled_cor`` where the truth is known: its error and coverage, and the cost of learning.

The estimator was developed on seeds below 1000; the runs here start at 1000.
"""

import argparse
import json
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np

import jaxcorpcor as jc

from .accuracy import FIRST_SEED, INCOMPLETE
from .measure import describe_machine, in_new_process, peak_gb, print_table, seconds
from .validation import upper

DONORS, TISSUES = 948, 54
_COMPARED = 100  # the genes that CorShrink is run on
_LEARNT = (56_200, TISSUES), (56_200, 256)  # genes and tissues
Truths = Callable[[np.random.Generator, int], np.ndarray]


def _of_loadings(loadings: np.ndarray) -> np.ndarray:
    return np.asarray(jax.vmap(jc.cov2cor)(loadings @ loadings.mT + np.eye(TISSUES)))


def shared_factors(rng: np.random.Generator, genes: int) -> np.ndarray:
    """Three factors that all genes have, each gene with its own strengths and deviations."""
    common = np.column_stack([rng.random(TISSUES), rng.normal(0, 0.5, (TISSUES, 2))])
    own = rng.normal(0, 0.2, (genes, TISSUES, 3))
    return _of_loadings((common + own) * rng.uniform(0.4, 1.2, (genes, 1, 3)))


def own_factors(rng: np.random.Generator, genes: int) -> np.ndarray:
    return _of_loadings(rng.normal(0, 0.4, (genes, TISSUES, 3)))


def own_hubs(rng: np.random.Generator, genes: int) -> np.ndarray:
    hub = np.asarray(jc.simulate.correlation_structure("hub", TISSUES))
    return np.stack([hub[np.ix_(*2 * [rng.permutation(TISSUES)])] for _ in range(genes)])


def _drawn(truths: Truths) -> Callable[[int, int], tuple[np.ndarray, np.ndarray]]:
    def draw(seed: int, genes: int) -> tuple[np.ndarray, np.ndarray]:
        rng = np.random.default_rng(seed)
        mask = jc.simulate.gtex_mask(jax.random.key(seed), donors=DONORS, tissues=TISSUES)
        cor = truths(rng, genes)
        x = rng.normal(size=(genes, DONORS, TISSUES)) @ np.linalg.cholesky(cor).mT
        return np.where(mask, x, np.nan), cor

    return draw


def _gtex(seed: int, genes: int) -> jc.simulate.Genes:
    return jc.simulate.gtex_genes(jax.random.key(seed), genes, donors=DONORS, tissues=TISSUES)


SCENARIOS = {
    "`gtex_genes`": _gtex,
    "shared factors": _drawn(shared_factors),
    "nothing shared: factors": _drawn(own_factors),
    "nothing shared: hubs": _drawn(own_hubs),
}


def accuracy(sizes: list[int]) -> Iterator[list[str]]:
    for name, draw in SCENARIOS.items():
        for genes in sizes:
            runs = []
            for seed in range(FIRST_SEED, FIRST_SEED + (3 if genes < 100 else 1)):
                xs, truth = draw(seed, genes)
                result, some = jc.pooled_cor(xs), slice(_COMPARED)
                error = upper(result.cor - truth)
                peer = upper(jc.batched(INCOMPLETE["CorShrink"], xs[some]) - truth[some])
                called = upper(result.lfsr) < 0.05
                wrong = called & (upper(result.cor * truth) <= 0)
                covered = np.abs(error) <= 1.96 * upper(result.sd)
                squares = np.mean(error[some] ** 2), np.mean(peer**2)
                runs.append([covered.mean(), wrong.sum() / max(called.sum(), 1), *squares])
            coverage, false, ours, theirs = np.mean(runs, axis=0)
            errors = f"{np.sqrt(ours):.3f}", f"{np.sqrt(theirs):.3f}"
            yield [name, f"{genes:,}", f"{coverage:.1%}", f"{false:.1%}", *errors]


def learning(genes: int, tissues: int) -> list[str]:
    """From a file that is mostly holes, but for the genes that learning reads."""
    from jaxcorpcor._pooled.learn import sample_indices

    shape = genes, DONORS, tissues
    with tempfile.TemporaryDirectory() as folder:
        xs = np.memmap(Path(folder, "x"), np.float64, "w+", shape=shape)
        chosen = sample_indices(shape)
        key = jax.random.key(FIRST_SEED)
        xs[chosen] = jc.simulate.gtex_genes(key, len(chosen), donors=DONORS, tissues=tissues).x
        elapsed = seconds(lambda: jc.learn_pool(xs))
    return [f"{genes:,} x {DONORS} x {tissues}", f"{elapsed:.0f}", f"{peak_gb():.1f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=("accuracy", "learning"))
    parser.add_argument("--genes", type=int, nargs="+", default=[10, 100, 2000])
    parser.add_argument("--measure", type=int, nargs=2, help=argparse.SUPPRESS)
    args = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if args.measure:
        print(json.dumps(learning(*args.measure)))
        return
    print(describe_machine())
    if args.only != "learning":
        header = ["Truth", "Genes", "Covered", "Calls of the wrong sign", "Error", "CorShrink's"]
        print_table(header, accuracy(args.genes))
    if args.only != "accuracy":
        rows = (in_new_process("pooling", "--measure", *map(str, shape)) for shape in _LEARNT)
        print_table(["Learning a pool", "Seconds, compiling included", "Peak GB"], rows)


if __name__ == "__main__":
    main()
