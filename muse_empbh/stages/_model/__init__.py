"""One model of a source, which serves both the test and the tables.

`priors`, `line_shapes`, `posterior` and `grouping` say which peaks are one source, and at what redshift.
`engine` then fits that source: `images` its position and `profile`, `extraction` its spectrum, and
`line_fits` its lines. All of them work on many sources at once.
"""
