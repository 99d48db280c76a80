"""Reading tables and GCT expression files. The GCT readers need the ``genes`` extra."""

from ._gct import GCT, read_gct
from ._genes import GeneReader
from ._table import Table, read_table

__all__ = ["GCT", "GeneReader", "Table", "read_gct", "read_table"]
