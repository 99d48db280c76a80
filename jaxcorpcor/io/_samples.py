"""Each sample's donor and tissue: from a sample table, or from its id and its file's name."""

import io
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from ._numbers import is_missing
from ._rows import delimiter_of, fields_of
from ._text import PathLike, read_text

# The portal's names, then the consortium's.
_SAMPLE_COLUMNS = ("SAMPID", "sample_id")
_TISSUE_COLUMNS = ("SMTSD", "tissue_id")
_PER_TISSUE_FILE = re.compile(r"gene_(?:tpm|reads)_(?:[\d-]+_)?v\d+_([^.]+)", re.I)


class Place(NamedTuple):
    """Where a sample belongs."""

    donor: str
    tissue: str


def canonical(name: str) -> str:
    """R turns the dashes of a column name into dots."""
    return name.replace(".", "-")


def _as_r_names_it(name: str) -> str:
    return re.sub(r"^(?=[\d_])", "X", re.sub(r"\W", ".", name))


def match_ids(ids: Sequence[str], known: Iterable[str]) -> list[str | None]:
    """Each id as the ``known`` canonical ids spell it, or None."""
    exact = set(known)
    spelled = {_as_r_names_it(name): name for name in sorted(exact)}

    def find(name: str) -> str | None:
        return canonical(name) if canonical(name) in exact else spelled.get(_as_r_names_it(name))

    found = [find(name) for name in ids]
    if not any(found):  # recount3 ends its ids in .1
        return [find(re.sub(r"\.\d$", "", name)) for name in ids]
    return found


def donor_in_id(sample: str) -> str:
    """The first two fields of a GTEx sample id."""
    return "-".join(canonical(sample).split("-")[:2])


def tissue_key(name: str) -> str:
    """What "Colon - Transverse", "Colon_Transverse" and "colon_transverse" have in common."""
    return re.sub(r"[\W_]", "", name.casefold())


def tissue_in_name(path: PathLike) -> tuple[str, bool]:
    """The tissue that a file's name gives, and whether it is a name of GTEx's per-tissue files."""
    name = Path(path).name
    found = _PER_TISSUE_FILE.match(name)
    return (found[1], True) if found else (name.split(".")[0], False)


def read_places(
    path: PathLike, sample_column: str | None, tissue_column: str, donor_column: str | None
) -> dict[str, Place]:
    """By canonical sample id. Rows without a tissue, or without a donor, are left out."""
    lines = io.StringIO(read_text(path), newline=None).read().split("\n")
    id_names = (sample_column,) if sample_column else _SAMPLE_COLUMNS
    named = re.compile("|".join(map(re.escape, id_names)), re.I)
    start = next((i for i, line in enumerate(lines) if named.search(line) and line[0] != "#"), 0)
    delimiter = delimiter_of(lines[start])
    # One line at a time: GTEx's free text has stray quotes.
    header, *rows = (fields_of(line, delimiter) for line in lines[start:])
    if max(map(len, rows), default=0) == len(header) + 1 and rows[0][:1] == ["1"]:
        header = ["", *header]  # R names no column of row numbers
    keys = [name.upper().lstrip("# ") for name in header]

    def find(names: Sequence[str], flag: str) -> int:
        for name in names:
            if name.upper() in keys:
                return keys.index(name.upper())
        raise ValueError(
            f"{path}, line {start + 1}: the header has no column {' or '.join(names)}. Name one "
            f"of {', '.join(header[:12])}{' ...' * (len(header) > 12)} with {flag}."
        )

    ids = find(id_names, "--sample-column")
    tissue_names = _TISSUE_COLUMNS if tissue_column == _TISSUE_COLUMNS[0] else (tissue_column,)
    tissues = find(tissue_names, "--tissue-column")
    if donor_column is None and keys[ids] != "SAMPID" and "DONOR_ID" in keys:
        donor_column = "donor_id"
    donors = find((donor_column,), "--donor-column") if donor_column else ids
    places: dict[str, Place] = {}
    for number, row in enumerate(rows, start + 2):
        if len(row) <= max(ids, tissues, donors) or not row[ids]:
            continue
        if is_missing(row[tissues]) or is_missing(row[donors]):
            continue
        place = Place(
            canonical(row[donors]) if donor_column else donor_in_id(row[ids]), row[tissues]
        )
        if (known := places.setdefault(canonical(row[ids]), place)) != place:
            kind = "tissues" if known.donor == place.donor else "donors"
            raise ValueError(f"{path}, line {number}: {row[ids]} is listed with two {kind}.")
    return places
