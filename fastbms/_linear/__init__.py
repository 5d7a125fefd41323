"""The engine of all linear models: designs, whitening, projection, planning and solving."""
