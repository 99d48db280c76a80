"""One tissue-by-tissue matrix per gene, from files to a store and on to a table of genes.

Needs the ``genes`` extra.
"""

from .._core.docstrings import fill_arguments as _fill_arguments
from ..io import GeneReader as _GeneReader
from ._run import estimate
from ._summary import summarize

__all__ = ["estimate", "summarize"]

_fill_arguments([estimate], [_GeneReader])
