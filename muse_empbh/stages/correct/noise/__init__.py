"""The stage ``noise`` measures the noise in the data, and brings the weights in line with it.

`channels` compares the noise with STAT along the spectrum, and `spaxels` across the field, where it also
measures the correlation between voxels. `skew` measures the asymmetry of photon noise.
"""
