"""What all topics share: checks, labels, voxels, launching, folds, results and warnings."""
