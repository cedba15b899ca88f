"""The stage ``continuum`` fits and subtracts the smooth part of every spectrum.

Its steps are these. `broad_light` takes out the sky and any scattered light. The rest is averaged in bins of
channels, and each spaxel's bins are fitted by `long`, or by `short` if the cube has few channels.
"""
