"""Reading tables and expression files. The latter need the ``genes`` extra."""

from ._formats import read_gct
from ._gct import GCT
from ._genes import GeneReader
from ._table import Table, read_table

__all__ = ["GCT", "GeneReader", "Table", "read_gct", "read_table"]

GCT.__module__ = Table.__module__ = __name__  # for their pickles
