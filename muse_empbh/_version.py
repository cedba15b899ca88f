"""The version, in a module that imports nothing, so that any layer may read it."""

__version__ = "0.3.0"
