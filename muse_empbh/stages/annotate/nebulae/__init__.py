"""Measure each nebula: its total flux, area and surface-brightness limit, its mask, and its maps."""
