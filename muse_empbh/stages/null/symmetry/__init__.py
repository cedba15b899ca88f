"""The stage ``symmetry`` checks that the maxima and the null sample agree where there is no signal.

`regions` counts the peaks in parts of the cube, and `mismatch` judges whether an excess of maxima in a part
threatens the FDR. The stage changes no row. It only warns.
"""
