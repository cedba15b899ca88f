"""The output tables, their columns, and their files."""

from muse_empbh.catalogue.result import Result

__all__ = ["Result"]
