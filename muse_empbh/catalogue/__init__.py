"""The output tables, their columns, and their files."""

from muse_empbh._legacy.names import forward

__getattr__ = forward(__name__)
