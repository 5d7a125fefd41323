"""What all topics share: checks, voxels, launching, folds, families, results and warnings."""
