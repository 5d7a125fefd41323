"""Read numeric tables as people save them, with the standard library alone."""

from .layout import Table, read_table

__all__ = ["Table", "read_table"]
