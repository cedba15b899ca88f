"""The continuum of each spaxel, as stiff as the data allow.

Fitting a continuum costs signal: a 150-channel median takes about 5 % from the signal-to-noise ratio of
every faint line. So a flexible fit is kept only where it differs from a stiff one by more than noise.
"""
