"""Group lines into objects, give them redshifts, and estimate how many of the objects are false."""
