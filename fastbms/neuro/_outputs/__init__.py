"""Output folders, their records, and pictures."""
