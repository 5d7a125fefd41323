"""One subject's analysis, from runs and designs to maps of evidence."""
