"""From a store to a table of its genes, a block at a time."""

import json
import os
import warnings
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from .._batch.progress import ProgressBar
from .._core.device.host import read_ahead
from .._inference.single import q_values
from .._sample.permutation import MIN_SHARED
from ..io._arrange.layout import chosen_tissues
from ._methods import ESTIMATES, PAIRS, POOLED

_BLOCK_VALUES = 2**19
_CORRELATIONS = (POOLED, "corshrink", "cor", "cor_shrink", "pcor_shrink")


class Summary(NamedTuple):
    """The table, and each pair's mean over the genes in which it is tested, as DataFrames."""

    genes: Any
    usual: Any


def _mean(values: np.ndarray, where: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.sum(np.where(where, values, 0), axis=1) / np.sum(where, axis=1)


def _departure(block: dict[str, np.ndarray], tested: np.ndarray, target: np.ndarray) -> np.ndarray:
    """An estimate follows a share sd²/σ² of its pair's sampling noise σ, and that is taken off."""
    cor, var = block["cor"], block["sd"] ** 2
    noise = np.maximum((1 - cor**2) ** 2 / np.maximum(block["n"] - 1, 1), var)
    with np.errstate(invalid="ignore"):
        squares = (cor - target) ** 2 - np.nan_to_num(var * var / noise)
    return np.sqrt(np.maximum(_mean(squares, tested), 0))


def _of_block(
    block: dict[str, np.ndarray], tested: np.ndarray, target: np.ndarray | None, max_lfsr: float
) -> dict[str, np.ndarray]:
    """From (genes, pairs) arrays. ``top`` is a pair's position, or -1."""
    cor = block["cor"]
    empty = np.full(len(cor), np.nan)
    found = dict.fromkeys(("mean_cor", "calls", "top_cor", "departure"), empty)
    found |= {"top": np.full(len(cor), -1), "mean_cor_all": _mean(cor, ~np.isnan(cor))}
    if "n" in block:
        found["mean_cor"] = _mean(cor, tested)
    if {"n", "lfsr"} <= set(block):
        called = tested & (block["lfsr"] < max_lfsr)
        top, some = np.argmax(np.where(called, np.abs(cor), -1), axis=1), called.any(axis=1)
        found["calls"], found["top"] = called.sum(axis=1), np.where(some, top, -1)
        found["top_cor"] = np.where(some, cor[np.arange(len(cor)), top], np.nan)
    if {"n", "sd"} <= set(block) and target is not None:
        found["departure"] = _departure(block, tested, target)
    return found


def _target(path: Any, names: list[str]) -> np.ndarray | None:
    """The pool's, if the results are pooled and their store is at hand."""
    from ._store import ResultStore, open_results

    if not path or not Path(path, "pool/.zgroup").exists():
        return None
    pool, known = (
        ResultStore(Path(path), to_read=True).pool(),
        open_results(Path(path)).tissue_a.values.tolist(),
    )
    if pool is None or not set(names) <= set(known):
        return None
    positions = [known.index(name) for name in names]
    return np.asarray(pool.target)[np.ix_(positions, positions)]


def by_gene(results: Any) -> Any:
    """With an axis of genes, which a selection of one has lost."""
    return results if "gene" in results.dims else results.expand_dims("gene")


def summarize_store(
    store: Any, tissues: Collection[str] | None, max_lfsr: float, progress: bool
) -> Summary:
    """:func:`summarize`, with the usual pattern."""
    from ._store import open_finished, xr  # isort: skip
    import pandas as pd

    if not 0 <= max_lfsr <= 1:
        raise ValueError(f"max_lfsr must lie in [0, 1], not {max_lfsr}.")
    path: Any
    if isinstance(store, str | os.PathLike):
        path, (checked, results) = store, open_finished(Path(store))
        results = by_gene(results)
    elif isinstance(store, xr.Dataset) and {"cor", "gene", *PAIRS} <= set(store.variables):
        path, checked = store.encoding.get("source"), None
        results = by_gene(store)
    else:
        raise TypeError("store must be the path of a store of genes, or its xarray Dataset.")
    estimator = json.loads(results.attrs.get("options", "{}")).get("estimator", POOLED)
    if estimator not in _CORRELATIONS:
        warnings.warn(f"The entries of {estimator} are no correlations.", stacklevel=3)
    rows, columns = (np.atleast_1d(results[dim].values).tolist() for dim in PAIRS)
    present = [name for name in rows if name in columns]
    wanted = [tissues] if isinstance(tissues, str) else tissues
    names = sorted(chosen_tissues(set(present), wanted), key=present.index)
    if len(names) < 2:
        raise ValueError(f"A summary is of pairs, so it needs two tissues or more, not {names}.")
    a, b = np.triu_indices(len(names), 1)
    i, j = ([side.index(name) for name in names] for side in (rows, columns))
    cells = np.take(i, a) * len(columns) + np.take(j, b)
    target = _target(path, names)
    used = ["cor", "n", "lfsr", *["sd"] * (target is not None)]
    arrays = {k: results[k].transpose("gene", *PAIRS).variable for k in used if k in results}
    total = results.sizes["gene"]
    size = checked.block_size if checked else max(_BLOCK_VALUES // (len(rows) * len(columns)), 1)

    def read(start: int) -> dict[str, np.ndarray]:
        if checked and (lost := checked.damage(start, ESTIMATES)):
            raise ValueError(f"{path} has lost a part: {lost}. Run genes again.")
        flat = {k: v[start : start + size].values for k, v in arrays.items()}
        shape = -1, len(rows) * len(columns)
        return {k: v.reshape(shape).take(cells, axis=1).astype(float) for k, v in flat.items()}

    parts, sums, counts = [], np.zeros(len(a)), np.zeros(len(a))
    with ProgressBar(total, "Summarising", "gene", enabled=progress) as bar:
        for block in read_ahead(map(read, range(0, max(total, 1), size))):
            tested = ~np.isnan(block["cor"]) & (block.get("n", MIN_SHARED) >= MIN_SHARED)
            parts.append(
                _of_block(block, tested, None if target is None else target[a, b], max_lfsr)
            )
            sums += np.sum(np.where(tested, block["cor"], 0), axis=0)
            counts += np.sum(tested, axis=0)
            bar.advance(len(tested))
    found = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    ends = [np.array([*np.take(names, side).tolist(), None], object) for side in (a, b)]
    labels = {
        k: np.broadcast_to(results[k].values, total).tolist() if k in results else None
        for k in ("symbol", "converged")
    }
    table: dict[str, Any] = labels | {
        "mean_cor": found["mean_cor"],
        "calls": pd.array(found["calls"], "Int64"),
        "top_a": ends[0][found["top"]],
        "top_b": ends[1][found["top"]],
        **{key: found[key] for key in ("top_cor", "departure", "mean_cor_all")},
    }
    if "p_value" in results:
        table |= {
            k: np.broadcast_to(results[k].values, total) for k in ("mean_difference", "p_value")
        }
        with jax.enable_x64(True):
            table["q_value"] = np.asarray(jax.jit(q_values)(table["p_value"].astype(float)))
    usual = np.eye(len(names))
    usual[a, b] = usual[b, a] = sums / np.where(counts > 0, counts, np.nan)
    index = pd.Index(results.gene.values.tolist(), name="gene")
    return Summary(pd.DataFrame(table, index), pd.DataFrame(usual, names, names))


def summarize(
    store: Any,
    *,
    tissues: Collection[str] | None = None,
    max_lfsr: float = 0.05,
    progress: bool = False,
) -> Any:
    """Summarise each gene of a store in one row, so that genes can be ranked.

    A pair of tissues is *tested* if it shares at least four donors. It is a *call* if its lfsr is
    also below ``max_lfsr``.

    Args:
        store: The path of a store, which is checked as it is read. It may also be its Dataset, or
            a selection of that.
        tissues: Only the pairs among these tissues count. By default all do.
        max_lfsr: The local false sign rate below which a tested pair is a call.
        progress: Whether to show a progress bar on standard error.

    Returns:
        A DataFrame with the gene ids as its index. A column is empty if the store lacks what it
        needs.

        - ``symbol`` and ``converged`` are those of the store.
        - ``mean_cor`` is the mean over the tested pairs, and ``calls`` the number of calls.
        - ``top_a``, ``top_b`` and ``top_cor`` describe the call with the strongest correlation.
        - ``departure``, for a pooled store, is the root mean square distance of the tested pairs
          from the pool's usual pattern, less what noise adds.
        - ``mean_cor_all`` is the mean over all pairs, tested or not.
        - ``mean_difference``, ``p_value`` and ``q_value`` are there if groups were compared. They
          are of all pairs, whatever ``tissues`` is, and the q-value counts the genes of the table.

    Example:
        >>> import tempfile, pandas as pd
        >>> ids = [f"GTEX-{i // 2}-{i}" for i in range(20)]
        >>> samples = pd.DataFrame({"SAMPID": ids, "SMTSD": ["Liver", "Lung"] * 10})
        >>> tpm = pd.DataFrame(np.random.default_rng(0).random((3, 20)), list("ABC"), ids)
        >>> out = f"{tempfile.mkdtemp()}/out.zarr"
        >>> store = jc.genes.estimate(tpm, out, samples=samples, progress=False)
        >>> list(jc.genes.summarize(store).index)
        ['A', 'B', 'C']
    """
    return summarize_store(store, tissues, max_lfsr, progress).genes
