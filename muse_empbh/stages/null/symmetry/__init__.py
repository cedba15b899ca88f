"""Whether X and Y agree where there is no signal: overall, and by wavelength, depth and region.

At the threshold real lines hide any mismatch, so the two are compared in a band of lower scores. An excess
of maxima there is read as a shift of their distribution, and carried up to the threshold to give the factor
by which it would inflate the FDR. That factor decides, not a p-value: with millions of peaks, a mismatch
that does no harm is still significant.
"""
