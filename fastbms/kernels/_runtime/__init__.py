"""How kernels are compiled, handed their voxels, and read their data."""
