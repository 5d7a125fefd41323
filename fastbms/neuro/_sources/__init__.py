"""From users' files and objects to checked values.

Every run, map, mask and atlas is opened by `formats` as an `images.Image`, whose voxels stay on
disk until `load` reads them.
"""
