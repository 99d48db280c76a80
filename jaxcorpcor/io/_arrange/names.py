"""Names of samples, donors and tissues, as people and programs respell them."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

from .._text import PathLike

_PER_TISSUE_FILE = re.compile(r"gene_(?:tpm|reads)_(?:[\d-]+_)?v\d+_([^.]+)", re.I)
MADE_FLOAT = re.compile(r"\d+[.-]0")  # a number in a column with a gap, as pandas writes it
_PIECE_OF_A_TISSUE = re.compile(r"(chr|part|chunk|batch)_?(\d+|[xym]|mt)", re.I)


def canonical(name: str) -> str:
    """R turns the dashes of a column name into dots."""
    return name.replace(".", "-")


def _as_r_names_it(name: str) -> str:
    return re.sub(r"^(?=[\d_])", "X", re.sub(r"\W", ".", name))


def _loose(name: str) -> str:
    name = name[:-2] if MADE_FLOAT.fullmatch(name) else name
    return _as_r_names_it(name).replace("_", ".").casefold()


def match_ids(ids: Sequence[str], known: Iterable[str]) -> list[str | None]:
    """Each id as the ``known`` canonical ids spell it, or None."""
    exact = set(known)
    spelled = {_as_r_names_it(name): name for name in sorted(exact)}
    counts = Counter(map(_loose, exact))
    loose = {key: name for name in exact if counts[key := _loose(name)] == 1}
    taken = exact.intersection(map(canonical, ids))

    def find(name: str) -> str | None:
        if canonical(name) in exact:
            return canonical(name)
        alike = loose.get(_loose(name))
        return spelled.get(_as_r_names_it(name)) or (None if alike in taken else alike)

    found = [find(name) for name in ids]
    if not any(found):  # recount3 ends its ids in .1
        return [find(re.sub(r"\.\d$", "", name)) for name in ids]
    return found


def is_gtex(sample: str) -> bool:
    """Whether an id is one of GTEx's."""
    return sample.upper().startswith("GTEX")


def donor_in_id(sample: str) -> str:
    """The first two fields of a sample id, as GTEx's are made."""
    donor = "-".join(canonical(sample).split("-")[:2])
    return donor.upper() if is_gtex(sample) else sample[: len(donor)]


def tissue_key(name: str) -> str:
    """What "Colon - Transverse", "Colon_Transverse" and "colon_transverse" have in common."""
    return re.sub(r"[^\w+]|_", "", name.casefold())


def tissue_in_name(path: PathLike) -> tuple[str, bool]:
    """The tissue that a file's name gives, and whether it is a name of GTEx's per-tissue files."""
    name = Path(path).name
    found = _PER_TISSUE_FILE.match(name)
    return (found[1], True) if found else (name.split(".")[0], False)


def name_parts(path: PathLike) -> list[str]:
    """What else in a path may name a tissue, the likeliest first."""
    parts = [*Path(path).name.split(".")[1:-1], *reversed(Path(path).absolute().parent.parts)]
    return [part for part in parts if not _PIECE_OF_A_TISSUE.fullmatch(part)]
