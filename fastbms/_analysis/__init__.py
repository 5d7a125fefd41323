"""The statistics that ``fb.evidence``, ``fb.compare`` and ``neuro`` share, on plain arrays."""
