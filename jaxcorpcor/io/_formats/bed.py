"""The opening line of an eQTL BED file: one tissue's normal scores, by gene and donor."""

import re

from .rows import Header, Lines, delimiter_of, fields_of
from .tidy import LOOKED_AT, count_labels


def is_bed(line: str) -> bool:
    """Whether a header starts with a chromosome, a start and an end. R writes #chr as X.chr."""
    return bool(re.match(r"\W*(X\.)?chr(om)?\W+(chrom)?start\W+(chrom)?end\W", line[:80], re.I))


def bed_header(lines: Lines) -> Header:
    """Take the header. The fourth column is the gene id."""
    line = lines.take()
    delimiter = delimiter_of(line)
    columns = fields_of(line, delimiter)
    rows = [fields_of(row, delimiter) for row in lines.peek(LOOKED_AT)]
    leading = count_labels(columns, rows, 4)
    return Header(columns[leading:], delimiter, leading, 3, None, normalized=True)
