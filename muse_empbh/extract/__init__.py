"""Measure every row of a catalogue in a cube, and test which of them have an emission line."""

from muse_empbh.extract._result import Extraction, read_extraction
from muse_empbh.extract._run import extract
from muse_empbh.extract._table import TargetColumns

__all__ = ["Extraction", "TargetColumns", "extract", "read_extraction"]
