"""Cross-validate with ORIGIN. ORIGIN itself is never imported.

Importing this package needs only NumPy, astropy and PyYAML, in the old versions that ORIGIN runs on,
so that it can be used on a live ORIGIN object.
"""

from muse_empbh._legacy.names import forward
from muse_empbh.origin.step6 import replace_step6
from muse_empbh.origin.validation import CrossValidation, crossval, crossval_arrays

__all__ = ["CrossValidation", "crossval", "crossval_arrays", "replace_step6"]
__getattr__ = forward(__name__)
