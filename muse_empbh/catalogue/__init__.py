"""The output tables, their columns, and their files."""

from muse_empbh._moved import forward

__getattr__ = forward(__name__)
