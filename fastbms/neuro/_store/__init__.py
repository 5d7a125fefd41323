"""Output folders: their files, their records, and their locks."""
