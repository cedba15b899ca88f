"""Group the strong peaks into sources, and weigh each source's whole spectrum, alike for both signs.

Every line that the strongest peak may be predicts a profile, other lines and a continuum. Their fit gives the
probability of each redshift, and their sum over all redshifts the score of the source.
"""
