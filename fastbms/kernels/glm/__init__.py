"""Kernels of the general linear model. Equations are those of Soch's cvLME manual.

All that does not depend on the data is in a ``Plan``. Its *union* is the distinct columns of all
models, and a *fit* is one model on all folds, or on all but one. A voxel's *shift* is one of its
own values. Where the designs allow, it is subtracted first, so that a large mean costs no digits.
"""
