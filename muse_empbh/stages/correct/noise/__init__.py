"""The noise as it is in the data: its level against STAT, its correlation between voxels, and its skew."""
