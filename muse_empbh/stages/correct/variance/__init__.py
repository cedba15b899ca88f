"""The stage ``variance`` trusts STAT only as far as it predicts the noise.

`stage` compares STAT with a smooth model of it, which is each channel's typical value times each spaxel's.
`damage` finds the parts of the cube where STAT and the noise are far apart. Both start from a `sample`.
"""
