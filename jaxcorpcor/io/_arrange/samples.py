"""Each sample's donor and tissue, from a sample table."""

import re
import unicodedata
import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from .._cells import NO_LABEL, UNNAMED, Line, counts_rows, split_cells, usual_width
from .._text import PathLike, read_text, some_names
from .names import canonical, donor_in_id, is_gtex, match_ids

# The portal's names, then the consortium's.
_SAMPLE_COLUMNS = ("SAMPID", "sample_id")
TISSUE_COLUMNS = ("SMTSD", "tissue_id")


class Place(NamedTuple):
    """Where a sample belongs."""

    donor: str
    tissue: str


class ColumnNames(NamedTuple):
    """Those that the user gave."""

    sample: str | None
    tissue: str
    donor: str | None

    def choices(self) -> tuple[Sequence[str], Sequence[str]]:
        """The names that the columns of samples and of tissues may have."""
        tissues = TISSUE_COLUMNS if self.tissue == TISSUE_COLUMNS[0] else (self.tissue,)
        return (self.sample,) if self.sample else _SAMPLE_COLUMNS, tissues

    def finds_tissues(self, header: list[str]) -> bool:
        """Whether a table with this header has the column of tissues."""
        return not set(map(_key, header)).isdisjoint(map(_key, self.choices()[1]))


def _key(name: str) -> str:
    return re.sub(r"[\s._]+", "_", name.upper().lstrip("# "))


def read_places(path: PathLike, names: ColumnNames, samples: list[str]) -> dict[str, Place]:
    """The places in a file, by canonical sample id. ``samples`` are the expression data's."""
    keys = {_key(name) for choice in names.choices() for name in choice}
    lines, _ = split_cells(read_text(path), lambda cell: _key(cell) in keys)
    if len(lines) < 2:
        raise ValueError(f"{path} has no samples. It needs a header, and a line for each.")
    width = usual_width(lines)

    def likeness_to_a_header(line: Line) -> tuple[int, bool]:
        return len(keys.intersection(map(_key, line.cells))), sum(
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
        keys = [_key(name) for name in names.choices()[0]]
        for j in (j for j, name in enumerate(header) if _key(name) in keys):
            following = {canonical(cell) for row in rows for cell in row.cells[j + 1 : j + 2]}
            if not any(match_ids(samples, following)):
                return header
    return ["", *header]


def _names_samples(
    source: object, columns: list[str], rows: list[Line], names: ColumnNames, samples: list[str]
) -> bool:
    """Whether the unnamed first column does. Row numbers match any samples that are numbered."""

    def matches(j: int) -> int:
        cells = {canonical(cell) for row in rows for cell in row.cells[j : j + 1]}
        return len(set(match_ids(samples, cells)) - {None})

    if not (found := matches(0)) or not all(row.cells[0].isdigit() for row in rows):
        return found > 0
    others = {_key(name) for name in (*names.choices()[1], names.donor or "donor_id")}
    rivals = [j for j in range(1, len(columns)) if _key(columns[j]) not in others]
    counts = counts_rows(sorted((row.cells[0] for row in rows), key=int))
    if any(2 * matches(j) > found for j in rivals) or (counts and found < len(set(samples))):
        return False
    if counts and names.sample:
        return False
    if counts:
        warnings.warn(
            f"{source} has no column of sample ids, so its row numbers were taken for them. If "
            "they are not, add that column and name it with --sample-column.",
            stacklevel=2,
        )
    return True


def places_in(
    source: object, header: Line, rows: list[Line], names: ColumnNames, samples: list[str]
) -> dict[str, Place]:
    """Rows without a tissue, or without a donor, are left out."""
    columns = _aligned(header.cells, rows, names, samples)
    keys = list(map(_key, columns))

    def find(choices: Sequence[str], flag: str) -> int:
        for name in choices:
            if found := [j for j, key in enumerate(keys) if key == _key(name)]:
                found = [j for j in found if columns[j] == name] or found
                if len({str([row.cells[j : j + 1] for row in rows]) for j in found}) > 1:
                    raise ValueError(f"{source} has two different columns {name}. Rename one.")
                return found[0]
        raise ValueError(
            f"{source}, line {header.number}: the header has no column {' or '.join(choices)}. "
            f"Name one of {', '.join(columns[:12])}{' ...' * (len(columns) > 12)} with {flag}."
        )

    id_names, tissue_names = names.choices()
    # R and pandas drop the name of the column that became their row names.
    unnamed = UNNAMED.fullmatch(columns[0]) and not set(keys).intersection(map(_key, id_names))
    by_row_names = unnamed and _names_samples(source, columns, rows, names, samples)
    ids = 0 if by_row_names else find(id_names, "--sample-column")
    tissues, donor_name = find(tissue_names, "--tissue-column"), names.donor
    if donor_name is None and keys[ids] != "SAMPID" and "DONOR_ID" in keys:
        donor_name = "donor_id"
    donors = find((donor_name,), "--donor-column") if donor_name else ids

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
            entries.append((number, cells[ids], Place(canonical(donor), cells[tissues])))

    places: dict[str, Place] = {}
    tissue_of = _one_spelling(source, [(p.tissue, p.donor) for _, _, p in entries])
    donor_of = _one_spelling(source, [p for _, _, p in entries])
    for number, sample, (donor, tissue) in entries:
        place = Place(written[donor_of.get(donor, donor)], tissue_of.get(tissue, tissue))
        if (known := places.setdefault(canonical(sample), place)) != place:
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
    counts = Counter(place for sample, place in places.items() if not is_gtex(sample))
    if merged := sum(count for count in counts.values() if count > 1):
        place, count = counts.most_common(1)[0]
        message = (
            f"{source} names no donors, so they were taken from the first two fields of the ids, "
            f"as in GTEx. That averages {merged} of {len(places)} samples with others, such as "
            f"{count} of {place.donor} in {place.tissue}. Name the donors with --donor-column."
        )
        if 2 * merged > len(places):
            raise ValueError(message)
        warnings.warn(message, stacklevel=2)
