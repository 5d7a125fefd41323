"""The distributions that serve as priors and posteriors."""
