"""A closer look at the strong peaks, before the test and with the same rules for both signs.

A peak is dropped when it is narrower than any source can be, or repeats a stronger peak of the same line.
Its score is lowered by what it owes to the wing of a brighter line, or to the features of a continuum.
"""
