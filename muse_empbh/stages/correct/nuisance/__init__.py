"""The stage ``nuisance`` removes what is neither noise nor a line.

`spikes` silences hot pixels and cosmic rays, `zero_level` finds the offset of each channel, and `patterns`
learns the residuals of the sky lines. The last two work on cells of a few spaxels, which `cells` sums.
"""
