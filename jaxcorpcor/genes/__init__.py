"""One tissue-by-tissue matrix per gene, from files to a store and on to a table of genes.

Needs the ``genes`` extra.
"""

from ._run import estimate
from ._summary import summarize

__all__ = ["estimate", "summarize"]
