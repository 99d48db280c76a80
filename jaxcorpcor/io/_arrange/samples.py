"""Each sample's donor and tissue, from a sample table."""

import re
import unicodedata
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from typing import NamedTuple

from .._cells import NO_LABEL, UNNAMED, Line, counts_rows, split_cells, usual_width
from .._numbers import parse_numbers
from .._text import PathLike, read_text, some_names
from .names import canonical, donor_in_id, is_gtex, match_ids

# The portal's names, then the consortium's, and then those that other studies often have.
_SAMPLE_COLUMNS = ("SAMPID", "sample_id")
TISSUE_COLUMNS = ("SMTSD", "tissue_id", "tissue", "cell_type", "celltype", "region", "organ")
_FEWEST_DONORS = 4
_DONOR_COLUMNS = tuple(
    name + end
    for name in (
        "donor",
        "subject",
        "patient",
        "individual",
        "participant",
        "animal",
        "mouse",
        "rat",
    )
    for end in ("_id", "")
)


class Place(NamedTuple):
    """Where a sample belongs; its size factor, and its cells by column, if they are asked for."""

    donor: str
    tissue: str
    size: float = 1
    cells: dict[str, str] | None = None


class ColumnNames(NamedTuple):
    """Those that the user gave."""

    sample: str | None
    tissue: str
    donor: str | None
    size: str | None = None
    others: bool = False

    def choices(self) -> tuple[Sequence[str], Sequence[str]]:
        """The names that the columns of samples and of tissues may have."""
        tissues = TISSUE_COLUMNS if self.tissue == TISSUE_COLUMNS[0] else (self.tissue,)
        return (self.sample,) if self.sample else _SAMPLE_COLUMNS, tissues

    def finds_tissues(self, header: list[str]) -> bool:
        """Whether a table with this header has the column of tissues."""
        return not set(map(column_key, header)).isdisjoint(map(column_key, self.choices()[1]))


def column_key(name: str) -> str:
    """What the spellings of a column's name share."""
    return re.sub(r"[\s._]+", "_", name.upper().lstrip("# "))


def read_places(path: PathLike, names: ColumnNames, samples: list[str]) -> dict[str, Place]:
    """The places in a file, by canonical sample id. ``samples`` are the expression data's."""
    # Not the everyday words among the names, which other cells may hold too.
    keys = {column_key(name) for choice in names.choices() for name in choice[:2]}
    lines, _ = split_cells(read_text(path), lambda cell: column_key(cell) in keys)
    if len(lines) < 2:
        raise ValueError(f"{path} has no samples. It needs a header, and a line for each.")
    width = usual_width(lines)

    def likeness_to_a_header(line: Line) -> tuple[int, bool]:
        return len(keys.intersection(map(column_key, line.cells))), sum(
            map(bool, line.cells)
        ) >= width - 1

    header = max(lines[: min(100, len(lines) - 1)], key=likeness_to_a_header)
    rows = [line for line in lines[lines.index(header) + 1 :] if line.cells != header.cells]
    return places_in(path, header, rows, names, samples)


def _aligned(
    header: list[str], rows: list[Line], names: ColumnNames, samples: list[str]
) -> list[str]:
    """R names no column of row names. But lines may also just end in a delimiter."""
    if not rows or usual_width(rows) != len(header) + 1:
        return header
    if not any(row.cells[len(header) :] not in ([], [""]) for row in rows):
        keys = [column_key(name) for name in names.choices()[0]]
        for j in (j for j, name in enumerate(header) if column_key(name) in keys):
            following = {canonical(cell) for row in rows for cell in row.cells[j + 1 : j + 2]}
            if not any(match_ids(samples, following)):
                return header
    return ["", *header]


def _column(rows: list[Line], j: int) -> list[str]:
    return [cell for row in rows for cell in row.cells[j : j + 1] or [""]]


def _id_column(
    columns: list[str], rows: list[Line], names: ColumnNames, samples: list[str]
) -> int | None:
    """The row names, or else the only column that has the samples' ids.

    R and pandas drop the name of the column that became their row names. But row numbers match any
    samples that are numbered, so they never serve.
    """

    def matches(j: int) -> int:
        return len(set(match_ids(samples, map(canonical, _column(rows, j)))) - {None})

    others = {column_key(name) for name in (*names.choices()[1], names.donor or "donor_id")}
    found = {j: matches(j) for j in range(len(columns)) if column_key(columns[j]) not in others}
    rivals = [j for j in found if 2 * found[j] > max(found.values())]
    if UNNAMED.fullmatch(columns[0]) and found.get(0):
        first = _column(rows, 0)
        if not all(map(str.isdigit, first)):
            return 0
        return 0 if rivals == [0] and not counts_rows(sorted(first, key=int)) else None
    return rivals[0] if len(rivals) == 1 and not names.sample else None


def _tissue_column(rows: list[Line], width: int, donors: int) -> int | None:
    """The only column of a few labels that tells each donor's samples apart."""

    def serves(cells: list[str]) -> bool:
        places = set(zip(_column(rows, donors), cells, strict=True))
        return 1 < len(set(cells)) <= len(rows) / _FEWEST_DONORS and len(places) == len(rows)

    found = [j for j in range(width) if j != donors and serves(_column(rows, j))]
    return found[0] if len(found) == 1 else None


def _sizes(source: object, rows: list[Line], j: int, name: str) -> dict[int, float]:
    """By line. One that is missing is NaN, and is refused if its sample is in the data."""

    def where(i: int) -> str:
        return f"{source}, line {rows[i].number}, column {name}"

    sizes = parse_numbers(_column(rows, j), "", None, where, "Save it with decimal points.")
    return {row.number: size for row, size in zip(rows, sizes, strict=True)}


def places_in(
    source: object, header: Line, rows: list[Line], names: ColumnNames, samples: list[str]
) -> dict[str, Place]:
    """Rows without a tissue, or without a donor, are left out."""
    columns = _aligned(header.cells, rows, names, samples)
    keys = list(map(column_key, columns))

    def find(
        choices: Sequence[str], flag: str, guess: Callable[[], int | None] = lambda: None
    ) -> int:
        for name in choices:
            if found := [j for j, key in enumerate(keys) if key == column_key(name)]:
                found = [j for j in found if columns[j] == name] or found
                if len({str(_column(rows, j)) for j in found}) > 1:
                    raise ValueError(f"{source} has two different columns {name}. Rename one.")
                return found[0]
        if (guessed := guess()) is not None:
            return guessed
        numbered = " Row numbers are not taken for ids." * (flag == "--sample-column")
        raise ValueError(
            f"{source}, line {header.number}: the header has no column {' or '.join(choices[:2])}. "
            f"Name one of {', '.join(columns[:12])}{' ...' * (len(columns) > 12)} with {flag}."
            + numbered
            * bool(UNNAMED.fullmatch(columns[0]))
        )

    def names_donors(name: str) -> bool:
        """A column called animal may hold the species."""
        labels = (
            set(_column(rows, keys.index(column_key(name)))) if column_key(name) in keys else ()
        )
        return len(labels) >= (1 if name == "donor_id" else _FEWEST_DONORS)

    id_names, tissue_names = names.choices()
    ids = find(id_names, "--sample-column", lambda: _id_column(columns, rows, names, samples))
    donor_name = names.donor
    if donor_name is None and keys[ids] != "SAMPID":
        donor_name = next(filter(names_donors, _DONOR_COLUMNS), None)
    donors = find((donor_name,), "--donor-column") if donor_name else ids
    free = donor_name and names.tissue == TISSUE_COLUMNS[0]
    tissues = find(
        tissue_names,
        "--tissue-column",
        lambda: _tissue_column(rows, len(columns), donors) if free else None,
    )
    sizes = {}
    if names.size:
        sizes = _sizes(source, rows, find((names.size,), "--size-factors"), names.size)

    rows = [row for row in rows if len(row.cells) > max(ids, tissues, donors) and row.cells[ids]]
    regular = {row.cells[tissues] for row in rows if not any(row.cells[len(columns) :])}
    entries, written = [], dict[str, str]()
    for number, cells, _ in rows:
        if cells[tissues] not in regular:
            raise ValueError(
                f"{source}, line {number} has {len(cells)} fields but the header has "
                f"{len(columns)}. Quote the cells that hold the delimiter."
            )
        if cells[tissues] not in NO_LABEL and cells[donors] not in NO_LABEL:
            donor = cells[donors] if donor_name else donor_in_id(cells[ids])
            written.setdefault(canonical(donor), donor)
            named = dict(zip(columns, cells, strict=False)) if names.others else None
            entries.append((number, cells[ids], Place(canonical(donor), cells[tissues], 1, named)))

    places: dict[str, Place] = {}
    tissue_of = _one_spelling(source, [(p.tissue, p.donor) for _, _, p in entries])
    donor_of = _one_spelling(source, [(p.donor, p.tissue) for _, _, p in entries])
    for number, sample, (donor, tissue, _, named) in entries:
        place = Place(
            written[donor_of.get(donor, donor)],
            tissue_of.get(tissue, tissue),
            sizes.get(number, 1),
            named,
        )
        if (known := places.setdefault(canonical(sample), place))[:2] != place[:2]:
            kind = "tissues" if known.donor == place.donor else "donors"
            raise ValueError(f"{source}, line {number}: {sample} is listed with two {kind}.")
    if not donor_name:
        _check_donor_rule(source, {s: places[s] for s in match_ids(samples, places) if s})
    return places


def _untyped(label: str) -> str:
    """Without case, spaces, a full stop, or a word processor's dashes. CD4- is not CD4."""
    label = re.sub("[‐-―−]", "-", unicodedata.normalize("NFKC", label).casefold())
    return re.sub(r"[\s_]|\.$", "", label)


def _one_spelling(source: object, pairs: Sequence[tuple[str, str]]) -> dict[str, str]:
    """For labels that differ only in how they were typed, the commonest; each has a partner.

    Tissues that the same donors have, as the genotypes Aa and AA might be, are meant to differ.
    """
    partners: dict[str, set[str]] = defaultdict(set)
    for label, partner in pairs:
        partners[label].add(partner)
    usual: dict[str, str] = {}
    changes = {}
    for label in sorted(partners, key=lambda label: (-len(partners[label]), label)):
        other = usual.setdefault(_untyped(label), label)
        shared = len(partners[label] & partners[other])
        if other != label and (shared < 2 or 2 * shared <= len(partners[label])):
            changes[label] = other
    if changes:
        listed = some_names([f"{label!r} as {other!r}" for label, other in changes.items()])
        warnings.warn(f"{source} spells labels in several ways. Read {listed}.", stacklevel=2)
    return changes


def _check_donor_rule(source: object, places: dict[str, Place]) -> None:
    """GTEx's rule, on other ids, may make one donor of many."""
    counts = Counter(place[:2] for sample, place in places.items() if not is_gtex(sample))
    if merged := sum(count for count in counts.values() if count > 1):
        (donor, tissue), count = counts.most_common(1)[0]
        raise ValueError(
            f"{source} names no donors, so they were taken from the first two fields of the ids, "
            f"as in GTEx. That averages {merged} of {len(places)} samples with others, such as "
            f"{count} of {donor} in {tissue}. Name the donors with --donor-column."
        )
