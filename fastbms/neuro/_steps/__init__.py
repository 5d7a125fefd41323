"""From runs and designs to results. These steps take values, and return values."""
