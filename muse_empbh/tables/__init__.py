"""The one reader of users' tables: FITS, ECSV, VOTable, CSV, plain text and ``.npy``."""

from muse_empbh.tables.columns import find_column, numeric_column
from muse_empbh.tables.files import read_table

__all__ = ["find_column", "numeric_column", "read_table"]
