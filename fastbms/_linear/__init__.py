"""The engine of all linear models. Each module builds on those before it.

- `designs` reads the designs, and finds the distinct columns of a model space.
- `covariance` turns the noise's covariance into a filter that whitens each fold.
- `projection` finds an orthonormal basis for each fold, in which the designs are small.
- `fits` factorises each model's designs for all folds, and for all but one.
- `plan` gathers all that does not depend on the data into the tables that kernels take.
- `evaluate` runs a plan over the voxels, and `voxelwise` does so under each voxel's own noise.

Beside this way to the cvLME, `noise` estimates the covariance, `posterior` fits one model without
cross-validation, and `simulate` scores simulated data.
"""
