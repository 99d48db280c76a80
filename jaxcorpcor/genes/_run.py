"""A run from files to a store."""

import contextlib
import json
import os
import sys
from collections.abc import Collection, Mapping, Sequence
from concurrent import futures
from pathlib import Path
from typing import Any

import jax

from .._batch.progress import ProgressBar
from .._core.inputs import choose
from .._pooled.inputs import MIN_DATASETS
from .._pooled.pool import Pool
from ..io._arrange.scale import NO_SIZES
from ..io._arrange.sources import as_list
from ..io._arrange.transforms import AUTO, TRANSFORMS
from ..io._formats.detect import size_of
from ..io._table.write import writing
from ..io._text import PathLike
from ._fill import Rehearsal, fill, learn
from ._impute import check_can_impute
from ._methods import (
    COMPARED,
    POOLED,
    all_options,
    can_pool,
    default_estimator,
    describe,
    guards_against_ties,
)
from ._processes import join_run
from ._reader import RunReader

# Normal scores would leave these no variances to estimate.
_OF_COVARIANCES = "cov", "cov_shrink", "invcov_shrink"


def _name(source: Any) -> str:
    return Path(source).name if isinstance(source, str | os.PathLike) else type(source).__name__


def _learn(reader: RunReader, progress: bool) -> Pool:
    sample = reader.sample()
    if len(sample) < MIN_DATASETS:
        raise ValueError(
            f"Pooling learns from at least {MIN_DATASETS} genes, but the input has {len(sample)}. "
            "Give the whole file and choose genes with --gene, or leave --estimator out."
        )
    if progress:
        print(f"Learning the pool from {len(sample)} genes", file=sys.stderr, flush=True)
    return learn(sample, reader.arrangement().inflation)


def _report(out: Path, results: Any, reader: RunReader) -> None:
    genes, tissues = len(reader.genes), len(reader.tissues)
    print(
        f"{out}: {genes} genes, {len(reader.donors)} donors x {tissues} tissues; "
        f"{int((~results.converged).sum())} did not converge",
        flush=True,
    )
    if groups := reader.groups():
        a, b = (
            f"{k} ({m.sum()} donors)" for k, m in zip(groups.labels, groups.members, strict=True)
        )
        print(f"Compared {a} with {b}; the summary command gives the q-values.", flush=True)
    if tissues == 1:
        print("With one tissue each matrix is 1 x 1: give all files at once.", file=sys.stderr)


def estimate(
    files: Any,
    output: PathLike,
    *,
    samples: Any = None,
    estimator: str | None = None,
    transform: str | None = None,
    size_factors: str = "auto",
    covariates: PathLike | Sequence[PathLike] | None = None,
    genes: Collection[str | PathLike] | PathLike | None = None,
    tissues: Collection[str] | None = None,
    sample_column: str | None = None,
    donor_column: str | None = None,
    tissue_column: str = "SMTSD",
    layer: str | None = None,
    donors: Any = None,
    adjust: str | Sequence[str] | None = None,
    where: Mapping[str, Any] | None = None,
    compare: str | None = None,
    extras: bool = True,
    impute: bool = False,
    dtype: str = "float64",
    scratch: PathLike | None = None,
    progress: bool = True,
    distributed: bool = False,
    coordinator: str | None = None,
    num_processes: int | None = None,
    process_id: int | None = None,
    **options: Any,
) -> Any:
    """Estimate one tissue-by-tissue matrix per gene, into a Zarr store. Call it again to resume.

    This is the command ``jaxcorpcor genes`` as a function.

    Args:
        files: Expression files in GCT, parquet, eQTL BED, h5ad or plain tables. It may also be a
            DataFrame of genes by samples, or an AnnData.
        output: The path of the store to write.
        samples: As in :class:`jaxcorpcor.io.GeneReader`.
        estimator: ``"pooled"``, ``"corshrink"``, ``"cor"``, ``"cov"``, or an estimator such as
            ``"cor_shrink"``, which is fitted by EM. The default is ``"pooled"``. It is
            ``"corshrink"`` if one of its options is given, or if there is too little to pool.
        transform: As in :class:`jaxcorpcor.io.GeneReader`, but the default is ``"auto"``. For a
            covariance, that stops short of normal scores.
        size_factors: As in :class:`jaxcorpcor.io.GeneReader`. ``"auto"`` applies under every
            transform but ``"none"``.
        covariates: As in :class:`jaxcorpcor.io.GeneReader`.
        genes: As in :class:`jaxcorpcor.io.GeneReader`.
        tissues: As in :class:`jaxcorpcor.io.GeneReader`.
        sample_column: As in :class:`jaxcorpcor.io.GeneReader`.
        donor_column: As in :class:`jaxcorpcor.io.GeneReader`.
        tissue_column: As in :class:`jaxcorpcor.io.GeneReader`.
        layer: As in :class:`jaxcorpcor.io.GeneReader`.
        donors: As in :class:`jaxcorpcor.io.GeneReader`.
        adjust: As in :class:`jaxcorpcor.io.GeneReader`.
        where: As in :class:`jaxcorpcor.io.GeneReader`.
        compare: A column of ``donors`` or ``samples`` that puts the donors in two groups. The store
            then also has each group's sample correlations, and for each gene a test of whether
            they differ.
        extras: Whether to store ``lfsr``, ``sd``, ``null_mass`` and ``n`` too, where the estimator
            has them.
        impute: Whether to store ``imputed`` and ``imputed_sd`` too. They predict each unmeasured
            cell from the donor's other tissues. Do not correlate those values.
        dtype: ``"float64"`` or ``"float32"``, whatever JAX is set to.
        scratch: The folder for a temporary copy of the values, at up to 8 bytes each. By default
            it is the folder of ``output``. One text file is read twice if there is no room.
        progress: Whether to show progress, and to end with a summary.
        distributed: Whether to share the work with the other processes of a Slurm or MPI job. The
            call must then come before any other use of JAX.
        coordinator: The ``"host:port"`` at which process 0 listens, if no scheduler says so.
        num_processes: The number of processes, if no scheduler says so.
        process_id: The number of this process, from 0, if no scheduler says so.
        options: The estimator's own, such as ``prior="normal"`` or ``method="spearman"``.

    Returns:
        The store as an ``xarray.Dataset``, which is read lazily. Any process but the first gets
        None.

    Example:
        >>> import tempfile, pandas as pd
        >>> ids = [f"GTEX-{i // 2}-{i}" for i in range(20)]
        >>> samples = pd.DataFrame({"SAMPID": ids, "SMTSD": ["Liver", "Lung"] * 10})
        >>> tpm = pd.DataFrame(np.random.default_rng(0).random((3, 20)), list("ABC"), ids)
        >>> out = f"{tempfile.mkdtemp()}/out.zarr"
        >>> store = jc.genes.estimate(tpm, out, samples=samples, progress=False)
        >>> store.cor.shape
        (3, 2, 2)
    """
    from ._create import check_destination, check_room, create_store, discard_outdated
    from ._store import ResultStore, open_results

    out, paths = Path(output), as_list(files)
    open_choice, transform = estimator is None, transform or AUTO
    estimator = estimator or default_estimator(options)
    options = all_options(estimator, options)
    open_choice &= estimator == POOLED  # until the files show whether they can be pooled
    guarded = guards_against_ties(estimator, options)
    dtype = choose("dtype", getattr(dtype, "__name__", str(dtype)), ("float64", "float32"))
    choose("transform", transform, (AUTO, *TRANSFORMS))
    # What is known of the run before its files are read.
    recorded = {"dtype": dtype, "extras": bool(extras)} | ({"impute": True} if impute else {})
    recorded |= {} if open_choice else {"estimator": estimator, **options}
    recorded |= {} if compare is None else {"compare": compare}
    recorded |= {} if transform == AUTO else {"transform": transform}
    if impute:
        check_can_impute(estimator, options)
    new = not check_destination(out, recorded)
    rehearsal = Rehearsal(estimator, options, bool(extras), bool(impute))
    size = sum(map(size_of, paths))

    with contextlib.ExitStack() as stack:
        stack.enter_context(jax.enable_x64(dtype == "float64"))
        process = stack.enter_context(
            join_run(out, distributed, coordinator, num_processes, process_id)
        )
        with ProgressBar(size, "Checking", "B", enabled=progress and size > 0) as bar:

            def advance(count: int) -> None:
                process.check()
                bar.advance(count)

            reader = RunReader(
                paths,
                samples,
                advance=advance,
                opened=rehearsal.start if new else None,
                for_pool=estimator == POOLED,
                guarded=guarded,
                parse_once=new and process.count == 1,  # or each would copy every gene
                ranked=estimator not in _OF_COVARIANCES,
                transform=transform,
                size_factors=size_factors,
                genes=genes,
                tissues=tissues,
                sample_column=sample_column,
                donor_column=donor_column,
                tissue_column=tissue_column,
                covariates=covariates,
                layer=layer,
                donors=donors,
                adjust=adjust,
                where=where,
                compare=compare,
                scratch=out.parent if scratch is None else scratch,
            )
            stack.enter_context(reader)
            shape, scale = (len(reader.donors), len(reader.tissues)), reader.scale()
            if open_choice and not can_pool(reader.genes_in_all(), *shape):
                estimator, options = "corshrink", all_options("corshrink", {})
            recorded |= {"estimator": estimator, **options, "transform": scale.transform}
            recorded["size_factors"] = NO_SIZES if scale.sizes is None else size_factors
            exists = check_destination(out, recorded, reader.fingerprint)
            groups = reader.groups()
            wanted = bool(extras), bool(impute), groups.members if groups else None
            variables = {} if exists else describe(estimator, options, shape, *wanted)
            if groups and not exists:
                for name, label in zip(COMPARED, groups.labels, strict=False):
                    variables[name].attributes["group"] = f"{groups.column}={label}"

        if progress:
            print(f"Estimator: {estimator}. Input: {scale.words()}.", file=sys.stderr, flush=True)
        if not exists:
            discard_outdated(out, process)
            check_room(out, reader, variables, progress and bool(impute))
            futures.wait(rehearsal.learning)
            pool = _learn(reader, progress) if estimator == POOLED else None
            attributes = {
                "options": json.dumps(recorded, sort_keys=True),
                "input_name": ", ".join(map(_name, paths)),
                "covariates": ", ".join(Path(path).name for path in as_list(covariates)),
                "scale": scale.words(),
            }
            chosen = {"adjust": adjust, "where": where}
            attributes |= {k: json.dumps(v, default=str) for k, v in chosen.items() if v}
            with writing(out):
                create_store(out, process.index, reader, variables, pool, attributes)
            check_destination(out, recorded, reader.fingerprint)
        store = ResultStore(out)
        store.check_labels(reader)
        futures.wait(rehearsal.estimating)
        fill(store, reader, process, estimator, options, progress)
        process.wait_for_others()
        if process.index:
            return None
        with writing(out):
            store.finish()
    results = open_results(out)
    if progress:
        _report(out, results, reader)
    return results
