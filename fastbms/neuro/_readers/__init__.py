"""From files and image objects to checked arrays."""
