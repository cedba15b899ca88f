"""Cross-validate with ORIGIN, and compare line catalogues. ORIGIN itself is never imported.

Importing this package needs only NumPy, astropy and PyYAML, in the old versions that ORIGIN runs on,
so that it can be used on a live ORIGIN object.
"""

from muse_empbh.origin.line_lists import TableOptions
from muse_empbh.origin.matching import Comparison, compare
from muse_empbh.origin.step6 import replace_step6
from muse_empbh.origin.validation import CrossValidation, crossval, crossval_arrays

__all__ = [
    "Comparison",
    "CrossValidation",
    "TableOptions",
    "compare",
    "crossval",
    "crossval_arrays",
    "replace_step6",
]
