"""Tables of counts, from the files that labs already have."""

from labctl.tables.options import TableOptions
from labctl.tables.read import read_each, read_tables
from labctl.tables.table import Table

__all__ = ["Table", "TableOptions", "read_each", "read_tables"]
