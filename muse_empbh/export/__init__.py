"""A result's cubes and spectra, in the forms that other tools read."""

from muse_empbh.export._files import export

__all__ = ["export"]
