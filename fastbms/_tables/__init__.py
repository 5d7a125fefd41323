"""Read numeric tables as people save them. Text needs the standard library alone."""
