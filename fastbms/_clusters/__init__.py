"""Cluster-mass permutation tests: clusters of voxels, and their p-values over all voxels at once.

`correction` computes a statistic, forms its clusters and corrects them. It takes the voxels'
neighbours from `adjacency`, the null distribution from `null`, and any design over the subjects
from `regressors`. The defaults are in `fastbms._limits`, for callers that must stay light.

A *side* is one row of a statistic that can have clusters of its own: a model, a family, or one sign
of an effect. The p-values are corrected over all sides together.
"""
