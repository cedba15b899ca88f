"""The inverse-variance matched filter, for a bank of templates.

With weights w and a template k, the score is Σ w k flux / √(Σ w k²), divided by what the correlation of
the noise adds to its standard deviation. Templates are separable, so each plane is filtered once per
size, kept in a window that slides along the wavelength axis, and filtered there once per line width.
"""
