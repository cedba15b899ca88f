"""Take out the stars and quasars, each by its own image.

The continuum fit cannot follow a quasar's broad lines or a star's bands. What it leaves of them, spread over
the wings of the FSF, would pass for a nebula, and hide a real one.
"""
