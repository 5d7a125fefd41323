"""A whole study: from a BIDS dataset and a study file to the report."""
