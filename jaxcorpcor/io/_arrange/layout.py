"""From the columns of expression files to the cells of a donors x tissues matrix."""

import itertools
import re
import warnings
from collections import Counter
from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._formats.objects import SUM_CELLS
from .._text import some_names
from .design import Design, Traits
from .names import (
    MADE_FLOAT,
    canonical,
    donor_in_id,
    is_gtex,
    match_ids,
    name_parts,
    tissue_in_name,
    tissue_key,
)
from .samples import Place

MAX_TISSUES = 1_000
MAX_CELLS = 10_000_000
_NEARLY_ALL = 0.8
_SINGLE_CELLS = 5  # more than anyone has aliquots
_DIGIT = re.compile(r"\d")
_NO_DONOR = re.compile(r"totals?|sum|mean|average|median|score|length", re.I)


class Columns(NamedTuple):
    """What the header of an expression file says."""

    path: Any  # or what stands for one
    samples: list[str]
    normalized: bool
    has_symbols: bool
    is_text: bool
    first_genes: frozenset[str]


class Layout(NamedTuple):
    """Sample ``source[i]`` goes to the flat cell ``cell[i]``; cells are sorted and may repeat.

    ``sizes`` are the size factors that the sample table gives those samples, or else 1, and
    ``traits`` their cells in the columns that the design names.
    """

    donors: list[str]
    tissues: list[str]
    source: np.ndarray
    cell: np.ndarray
    sizes: np.ndarray
    traits: Traits


def _donors(file: Columns) -> list[str | None]:
    """Of a file that is one tissue. A column of numbers whose name is unlike the rest has none."""
    gtex, digits = ([bool(test(s)) for s in file.samples] for test in (is_gtex, _DIGIT.search))
    by_kind = file.normalized or sum(gtex) > _NEARLY_ALL * len(gtex)
    odd = by_kind and sum(digits) > _NEARLY_ALL * len(digits)
    return [
        donor_in_id(s)
        if is_gtex(s)
        else None
        if (odd and not numbered) or _NO_DONOR.fullmatch(s)
        else s
        for s, numbered in zip(file.samples, digits, strict=True)
    ]


def _file_tissues(files: Sequence[Columns]) -> list[str]:
    """By the start of each name; or, if that would give a donor's gene twice, by what differs."""
    names = [tissue_in_name(str(file.path))[0] for file in files]

    def clash(a: Columns, b: Columns) -> bool:
        same_samples = a.samples == b.samples and a.samples != _donors(a)
        donors = [{canonical(donor) for donor in _donors(file) if donor} for file in (a, b)]
        shared = a.first_genes & b.first_genes and donors[0] & donors[1]
        return bool(shared) and not same_samples

    for name in set(names):
        alike = [i for i, other in enumerate(names) if other == name]
        if any(clash(files[i], files[j]) for i, j in itertools.combinations(alike, 2)):
            parts = zip(*(name_parts(str(files[i].path)) for i in alike), strict=False)
            for i, part in zip(
                alike, next((p for p in parts if len(set(p)) > 1), ()), strict=False
            ):
                names[i] = part
    return names


def _by_file_name(file: Columns, tissue: str) -> list[Place | None]:
    donors = _donors(file)
    if not tissue_in_name(str(file.path))[1] and len(donors) > 1.5 * len(
        {*donors} - {None}
    ) + donors.count(None):
        raise ValueError(
            f"{file.path} has {len(donors)} samples of {len(set(donors))} donors, so it holds "
            "several tissues. Name the table of sample attributes with --samples."
        )
    return [Place(donor, tissue) if donor else None for donor in donors]


def _places(file: Columns, table: dict[str, Place] | None, tissue: str) -> list[Place | None]:
    if table is None:
        return _by_file_name(file, tissue)
    if any(found := match_ids(file.samples, table)):
        return [None if sample is None else table[sample] for sample in found]
    donors = {canonical(place.donor) for place in table.values()}
    if file.normalized or any(match_ids(file.samples, donors)):
        return _by_file_name(file, tissue)
    raise ValueError(
        f"No sample id of {file.path} (such as {file.samples[0]!r}) has a tissue in the sample "
        f"table (which lists {next(iter(table), 'none')!r}). Use the matching release."
    )


def chosen_tissues(present: set[str], wanted: Collection[str] | None) -> list[str]:
    """Those that are wanted, in any spelling, sorted."""
    names = sorted(present, key=lambda name: (name.casefold(), name))
    chosen = set(names) if wanted is None else set()
    for tissue in wanted or ():
        alike = {name for name in names if tissue_key(name) == tissue_key(tissue)}
        if not alike:
            raise ValueError(f"No sample has the tissue {tissue!r}. Choose from {names}.")
        chosen |= {tissue} if tissue in alike else alike
    if not chosen:
        raise ValueError("No tissue is selected. Name some, or leave the selection out.")
    return [name for name in names if name in chosen]


def lay_out(
    files: Sequence[Columns],
    tables: Sequence[dict[str, Place] | None],
    tissues: Collection[str] | None,
    design: Design,
) -> tuple[Layout, list[np.ndarray], dict[str, str]]:
    """The layout of all files' samples, and where each file's columns stand among those.

    The layout has canonical donors. The last result is how each of them was first written.
    """
    distinct = {id(table): table or {} for table in tables}.values()
    spelling = {tissue_key(t): t for table in distinct for _, t, *_ in table.values()}
    written: dict[str, str] = {}
    # Files that are split by gene have the same samples. One file's repeats are aliquots.
    samples: dict[tuple[str, Place | None, int], int] = {}
    columns, described = [], {}
    for file, table, tissue in zip(files, tables, _file_tissues(files), strict=True):
        tissue = spelling.setdefault(tissue_key(tissue), tissue)
        met: Counter[str] = Counter()
        indices = []
        for name, place in zip(file.samples, _places(file, table, tissue), strict=True):
            sample, whole = canonical(name), place
            if place is not None:
                written.setdefault(canonical(place.donor), place.donor)
                place = Place(canonical(place.donor), place.tissue)
            # A column of labels is no sample that two files share.
            own = place is None and (table is None or file.normalized)
            key = sample, place, len(samples) if own else met[sample]
            indices.append(samples.setdefault(key, len(samples)))
            met[sample] += 1
            if whole is not None:
                described[indices[-1]] = whole._replace(donor=canonical(whole.donor))
        columns.append(np.array(indices))
    if unplaced := [sample for sample, place, _ in samples if place is None]:
        reason = "have no tissue in the sample table" if table else "seem to name no donor"
        counted = f"{len(unplaced)} of {len(samples)} samples"
        warnings.warn(f"{counted} {reason} and are left out: {some_names(unplaced)}.", stacklevel=3)
    kept, traits = design.select(list(described.values()))
    chosen, sizes = (
        set(itertools.compress(described, kept)),
        {i: p.size for i, p in described.items()},
    )
    placed = {i: place for (_, place, _), i in samples.items() if place and i in chosen}
    column = {
        t: j for j, t in enumerate(chosen_tissues({p.tissue for p in placed.values()}, tissues))
    }
    placed = {i: place for i, place in placed.items() if place.tissue in column}
    row = {donor: i for i, donor in enumerate(sorted({place.donor for place in placed.values()}))}
    if len(column) > MAX_TISSUES or len(row) * len(column) > MAX_CELLS:
        raise ValueError(
            f"{len(row)} donors by {len(column)} tissues is past the limit of {MAX_TISSUES} "
            f"tissues and {MAX_CELLS} cells. Select fewer tissues."
        )
    repeats = np.median(list(Counter(placed.values()).values()))
    if repeats >= _SINGLE_CELLS:
        message = f"A donor usually has {repeats:.0f} samples of one tissue, as with single cells."
        if any(getattr(file.path, "obs", None) is not None for file in files):
            raise ValueError(f"{message} {SUM_CELLS}")
        warnings.warn(f"{message} They are averaged. {SUM_CELLS}", stacklevel=3)
    if len(column) > 1 and len(set(placed.values())) == len(row):
        raise ValueError(
            "No donor has two tissues, so nothing can be correlated. If the sample ids do not "
            "start with the donor, name its column with --donor-column."
        )
    cell = np.array([row[donor] * len(column) + column[t] for donor, t, *_ in placed.values()])
    order = np.argsort(cell, kind="stable")
    if all(map(MADE_FLOAT.fullmatch, written)):
        written = {donor: donor.removesuffix("-0") for donor in written}
    if unknown := [s for (s, _, _), i in samples.items() if i in placed and not sizes[i] >= 0]:
        raise ValueError(
            f"The column of --size-factors is missing or negative for {some_names(unknown)}. Fill "
            "it in, or write 0 to leave a sample out."
        )
    source = np.array(list(placed), int)[order]
    among = np.searchsorted(list(described), source)
    own_sizes, traits = (
        np.array([sizes[i] for i in source], float),
        {k: v[among] for k, v in traits.items()},
    )
    layout = Layout(list(row), list(column), source, cell[order], own_sizes, traits)
    return layout, columns, written
