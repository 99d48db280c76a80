"""Files of covariates: one per tissue, with a row per covariate and a column per donor."""

import warnings
from collections.abc import Sequence

import numpy as np

from ._samples import match_ids, tissue_in_name, tissue_key
from ._table import read_table
from ._text import PathLike

_FOR_ALL = ("all", "covariates")


def some_names(names: Sequence[object]) -> str:
    """A list that fits in a message."""
    rest = f" and {len(names) - 6} more" if len(names) > 6 else ""
    return "; ".join(map(str, names[:6])) + rest


def _by_donor(path: PathLike, donors: list[str], whom: str) -> np.ndarray:
    """(donors, covariates), with NaN for donors that the file lacks."""
    values, columns, rows = read_table(path, header=True, row_names=True)
    found = match_ids(columns, donors)
    if any(found):
        values = values.T
    elif not any(found := match_ids(rows or [], donors)):
        raise ValueError(
            f"{path}, the covariates of {whom}, names no donor of the expression data: it has "
            f"{columns[0]!r}, and they have {donors[0]!r}."
        )
    row_of = {donor: i for i, donor in enumerate(donors)}
    result, met = np.full((len(donors), values.shape[1]), np.nan), set()
    for donor, covariates in zip(found, values, strict=True):
        if donor in met:
            raise ValueError(f"{path}, the covariates of {whom}, lists {donor} twice.")
        if donor is not None:
            result[row_of[donor]] = covariates
            met.add(donor)
    return result


def read_covariates(
    paths: Sequence[PathLike], donors: list[str], tissues: list[str]
) -> list[np.ndarray | None]:
    """Per tissue, its covariates side by side as (donors, k), or None if it has none."""
    parts: list[list[np.ndarray]] = [[] for _ in tissues]
    unused = []
    for path in paths:
        name = tissue_key(tissue_in_name(path)[0])
        keys = {name, name.removeprefix("covariates"), name.removesuffix("covariates")}
        chosen = [j for j, tissue in enumerate(tissues) if tissue_key(tissue) in keys]
        if not chosen and name in _FOR_ALL:
            chosen = list(range(len(tissues)))
        if not chosen:
            unused.append(path)
            continue
        covariates = _by_donor(path, donors, "all tissues" if chosen[1:] else tissues[chosen[0]])
        for j in chosen:
            parts[j].append(covariates)
    if len(unused) == len(paths):
        raise ValueError(
            f"The name of {unused[0]} gives none of the tissues ({some_names(tissues)}). Call it "
            "TISSUE.covariates.txt, or all.covariates.txt if it is for every tissue."
        )
    if unused:
        message = f"These covariates are for no tissue of this run: {some_names(unused)}."
        warnings.warn(message, stacklevel=3)
    if bare := [tissue for tissue, part in zip(tissues, parts, strict=True) if not part]:
        message = f"{len(bare)} tissues have no covariates and are not adjusted"
        warnings.warn(f"{message}: {some_names(bare)}.", stacklevel=3)
    return [np.hstack(part) if part else None for part in parts]
