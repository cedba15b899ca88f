"""The output tables, their columns, and their files."""

from muse_empbh.catalogue.files import read_result
from muse_empbh.catalogue.result import Result

__all__ = ["Result", "read_result"]
