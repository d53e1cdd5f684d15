"""Reading a CSV file or a workbook as people save it. What cannot be told from the file is an error."""

from mlcc_ray.tables.matrix import read_matrix
from mlcc_ray.tables.sheets import Sheet, read_sheets
from mlcc_ray.tables.table import InputTable, Kind, NoHeader, column_name, find_table, read_table

__all__ = [
    "InputTable",
    "Kind",
    "NoHeader",
    "Sheet",
    "column_name",
    "find_table",
    "read_matrix",
    "read_sheets",
    "read_table",
]
