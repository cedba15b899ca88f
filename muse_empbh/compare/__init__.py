"""Match two line catalogues, ours or anyone's, in sky position and wavelength."""

from muse_empbh.compare.line_lists import TableOptions
from muse_empbh.compare.matching import compare
from muse_empbh.compare.result import Comparison

__all__ = ["Comparison", "TableOptions", "compare"]
