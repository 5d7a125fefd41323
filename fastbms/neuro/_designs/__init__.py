"""From events and tables to one subject's designs and folds. No voxel is read here.

A study goes through `runs`, `events`, `convolve` and `models` to a table for each model and run.
Those tables, like a user's own, become cross-validated designs in `assemble`.
"""
