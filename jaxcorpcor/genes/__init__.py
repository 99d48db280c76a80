"""One tissue-by-tissue matrix per gene, from files to a store. Needs the ``genes`` extra."""

from ._run import estimate

__all__ = ["estimate"]
