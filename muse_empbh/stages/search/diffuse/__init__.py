"""Search for extended emission, and give each nebula of either sign one peak.

The cube is taken in slabs of channels, with its spaxels binned. Bright compact lines are subtracted, the rest
is filtered on a ladder of sizes, and the blobs that this finds are joined into nebulae.
"""
