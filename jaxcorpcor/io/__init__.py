"""Reading tables and expression files. The latter need the ``genes`` extra."""

import sys as _sys

from ._arrange.reader import GeneReader
from ._formats.detect import read_gct
from ._formats.gct import GCT
from ._table.read import Table, read_table

__all__ = ["GCT", "GeneReader", "Table", "read_gct", "read_table"]

GCT.__module__ = Table.__module__ = __name__  # for their pickles
# Stored pickles may name a module that has since moved.
_sys.modules[f"{__name__}._gct"] = _sys.modules[f"{__name__}._formats.gct"]
