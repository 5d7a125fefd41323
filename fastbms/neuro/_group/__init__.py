"""The group's analysis, from maps of evidence to the selected model."""
