"""Measure each detected line: position, wavelength, flux, width, size and flags."""
