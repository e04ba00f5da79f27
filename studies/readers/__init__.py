"""Read users' files: matrices, vectors and tables. What cannot be read surely is refused."""

from .arrays import read_matrix, read_vector
from .tables import Table, column_key, read_table
from .text import read_bytes, read_text

__all__ = [
    "Table",
    "column_key",
    "read_bytes",
    "read_matrix",
    "read_table",
    "read_text",
    "read_vector",
]
